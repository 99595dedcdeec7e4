system:
  _target_: mfsindy.systems.burgers
noise: 0.1 # ratio to the clean data's root mean square
shape: [41, 65] # t, x
points: null # this many random points in place of the grid
source: exact # or one of the system's cheaper models
