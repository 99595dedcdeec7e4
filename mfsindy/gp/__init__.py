"""Kernels, likelihood solvers and derivative posteriors, in plain torch."""
