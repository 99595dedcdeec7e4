# @package _global_
# A spiral wave: two states in two space dimensions.
defaults:
  - override /dataset: reaction_diffusion
