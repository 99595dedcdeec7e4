# @package _global_
# Burgers' equation with the paper's library.
defaults:
  - override /dataset: burgers

library:
  degree: 2
  derivatives: 2
