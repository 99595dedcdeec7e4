# Many noisy samples of the true solution.
low:
  source: exact
  shape: [101, 161]
  points: null
  noise: 0.2
