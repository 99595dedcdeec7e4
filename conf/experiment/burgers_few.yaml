# @package _global_
# Thirty expensive points of Burgers' equation, and a cheap model that lacks its nonlinear term.
defaults:
  - override /dataset: burgers
  - override /fidelity: heat

dataset:
  points: 30

library:
  degree: 2
  derivatives: 2
