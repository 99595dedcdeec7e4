"""First values for the fit of a differential equation and its states.

They are the coefficients and, if the user has written out equations, their parameters and unmeasured states.
"""
