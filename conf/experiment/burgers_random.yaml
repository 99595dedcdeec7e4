# @package _global_
# Burgers' equation at random points, with coarse finite differences as the low fidelity.
defaults:
  - override /dataset: burgers
  - override /fidelity: coarse

dataset:
  points: 500

library:
  degree: 2
  derivatives: 2
