"""Gaussian-process regression of each state, with the posteriors of its derivatives, in plain torch.

Start at `surrogate`. It takes a covariance (`covariance`, built from `kernels`) and conditions it on the
samples with one of the `solvers`. The hyperparameters are trained in `mfsindy.training`.
"""
