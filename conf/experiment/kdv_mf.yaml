# @package _global_
# The KdV equation, with a coarse spectral solution as the low fidelity.
defaults:
  - override /dataset: kdv
  - override /fidelity: coarse

fidelity:
  low:
    shape: [41, 129]

library:
  degree: 2
  derivatives: 3
