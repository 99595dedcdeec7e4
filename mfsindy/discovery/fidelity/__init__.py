"""Uses cheaper, less accurate data sets to help find the equations behind a more accurate one.

Each data set is a fidelity level, and the less accurate ones are the lower levels. What a level shares with
lower ones is decided by Bayesian comparison and averaging of the hypotheses that `hypotheses` defines.
"""
