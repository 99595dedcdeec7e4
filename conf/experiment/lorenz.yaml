# @package _global_
# The Lorenz system with the paper's cubic library.
defaults:
  - override /dataset: lorenz

library:
  degree: 3
