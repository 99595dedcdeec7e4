accelerator: auto # CUDA when it works, else CPU
solver: auto # or dense, kronecker, low_rank, local
max_steps: 200
patience: 4 # stop when this many steps lie within `tolerance` of the lowest NLML
tolerance: 0.2
subsample: 1500 # samples that train the hyperparameters, where a grid does not make all cheap; null for all
restarts: 0 # further descents from random starts
random_start: false
outliers: true # look for gross outliers and leave them out
checkpoint_every: 25
optimizer:
  _target_: torch.optim.Rprop
  _partial_: true
  lr: 0.2
  step_sizes: [1e-6, 1.0] # the usual limit of 50 overflows a log-parameter
