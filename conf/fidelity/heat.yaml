# Burgers' equation without its nonlinear term.
low:
  source: heat
  shape: [41, 33]
  points: null
  noise: ${dataset.noise}
