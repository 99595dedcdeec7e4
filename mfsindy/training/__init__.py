"""Trains the surrogates with PyTorch Lightning, and runs discovery and logging from there.

A surrogate is the Gaussian process of one state. `fit` trains the `modules` of the fidelity levels in turn.
After the top level, `callback` passes them through `preparation` to inference, then to `assemble` for the
result, and to `publishing`.
"""
