_target_: mfsindy.gp.kernels.Matern
nu: 4.5 # a half-integer above the highest derivative in the library
