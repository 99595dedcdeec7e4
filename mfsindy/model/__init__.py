"""What a law, or system of differential equations, is made of.

Here are its variables, terms and parameters, the prior over sets of terms, and how its states are measured.
"""
