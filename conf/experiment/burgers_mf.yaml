# @package _global_
# Burgers' equation, with coarse finite differences as the low fidelity.
defaults:
  - override /dataset: burgers
  - override /fidelity: coarse

library:
  degree: 2
  derivatives: 2
