# @package _global_
# Minimises the result's `objective`, which needs no true equation. Needs the `optuna` extra.
defaults:
  - override /hydra/sweeper: optuna

hydra:
  mode: MULTIRUN
  callbacks:
    best_trial:
      _target_: mfsindy.cli.study.BestTrial
  sweeper:
    direction: minimize
    n_trials: 20
    n_jobs: ${worker_count:${hydra.launcher}} # trials at a time: joblib's workers, or else one
    max_failure_rate: 1.0 # a failed trial does not end the study
    sampler:
      seed: 0
    params:
      kernel: choice(se, matern, rq)
      method.stwls.eta: tag(log, interval(1e-4, 0.3))
