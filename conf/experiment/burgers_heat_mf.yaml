# @package _global_
# Burgers' equation, with the heat equation as the low fidelity.
defaults:
  - override /dataset: burgers
  - override /fidelity: heat

dataset:
  shape: [41, 33]

library:
  degree: 2
  derivatives: 2
