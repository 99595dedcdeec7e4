# GP-SINDy and MFGP-SINDy as published: stop after STWLS.
name: paper
points: 4000 # prediction points
at_data: false # predict at the training points instead
reweight: true # run STWLS again, with weights that include the uncertainty of the terms it chose
stwls:
  lambdas: [0, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1] # ridge weights, on columns of unit norm
  eta: null # the share of the rate that a term must explain; null sets it from the residual
  outer: 20 # K
  inner: 10 # J
  polish: true # try adding, dropping and swapping terms afterwards
