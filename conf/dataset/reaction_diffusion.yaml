system:
  _target_: mfsindy.systems.reaction_diffusion
  diffusion: 0.1
noise: 0.05 # ratio to the clean data's root mean square
shape: [50, 64, 64] # t, x, y
points: null # this many random points in place of the grid
source: exact # or one of the system's cheaper models
