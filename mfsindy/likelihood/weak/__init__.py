"""The likelihood of a PDE on a grid, from its integrals against smooth test functions."""
