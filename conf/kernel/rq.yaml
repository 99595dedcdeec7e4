_target_: mfsindy.gp.kernels.RationalQuadratic
alpha: 2.0 # large values approach SE
