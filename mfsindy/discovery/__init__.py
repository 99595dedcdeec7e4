"""The steps that `mfsindy.inference` takes: initialise, select, weigh the fidelity levels, and diagnose."""
