"""First values for the parameters and the unmeasured states of a written law, from none at all."""
