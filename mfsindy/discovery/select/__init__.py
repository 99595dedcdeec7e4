"""Model selection: the search for the best set of terms for a differential equation, and for close rivals.

The best set has the least deviance (-2 log likelihood) plus penalty (-2 log prior probability).
"""
