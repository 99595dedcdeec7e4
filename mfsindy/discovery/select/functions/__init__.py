"""The search among functions beyond polynomials, such as sin(x) and x/(K + x)."""
