# STWLS, then the joint fit of field and coefficients. It has no settings of its own.
defaults:
  - paper
  - _self_

name: joint
