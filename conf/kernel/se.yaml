_target_: mfsindy.gp.kernels.SquaredExponential
