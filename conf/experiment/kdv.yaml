# @package _global_
# The KdV equation with the paper's library.
defaults:
  - override /dataset: kdv

library:
  degree: 2
  derivatives: 3
