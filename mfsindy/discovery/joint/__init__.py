"""The joint fit of a spline field and the coefficients to the raw observations."""
