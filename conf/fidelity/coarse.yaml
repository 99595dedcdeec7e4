# The system's coarse solver, interpolated onto the paper's low-fidelity grid.
low:
  source: coarse
  shape: [51, 81]
  points: null
  noise: ${dataset.noise}
