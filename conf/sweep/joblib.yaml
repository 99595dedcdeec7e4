# @package _global_
# One job a core on this machine. Needs the `joblib` extra.
defaults:
  - override /hydra/launcher: joblib

hydra:
  mode: MULTIRUN
  launcher:
    n_jobs: -1
