"""Checks of the differential equations that were chosen for the data, which are called the law.

Each check may give a finding, and the findings give the verdict: `supported`, `ambiguous` or `poor_fit`.
"""
