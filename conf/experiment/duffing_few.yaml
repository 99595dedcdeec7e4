# @package _global_
# Eight expensive samples of a spring that hardens, and a cheap model that is linear.
defaults:
  - override /dataset: duffing
  - override /fidelity: coarse

fidelity:
  low:
    source: linear
    shape: [400]
