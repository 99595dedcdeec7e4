# @package _global_
# Twenty samples of an oscillator, and many of a coarse integrator.
defaults:
  - override /dataset: van_der_pol
  - override /fidelity: coarse

fidelity:
  low:
    shape: [400]
