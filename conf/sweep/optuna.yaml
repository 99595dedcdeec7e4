# @package _global_
# Minimises the result's `objective`, which needs no true equation. Needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: 1
    sampler:
      seed: 0
    params:
      kernel: choice(se, matern, rq)
      method.stwls.eta: tag(log, interval(1e-4, 0.3))
