"""First values for the joint fit: coefficients, and a written law's parameters and unmeasured states."""
