# Two lower levels for Burgers' equation, lowest first.
low:
  source: heat
  shape: [41, 33]
  points: null
  noise: 0.1
middle:
  source: exact
  shape: [51, 81]
  points: null
  noise: 0.2
