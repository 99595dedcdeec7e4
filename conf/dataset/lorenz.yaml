system:
  _target_: mfsindy.systems.lorenz
  duration: 10.0
noise: 0.1 # ratio to the clean data's root mean square
shape: [10001]
points: null # this many random points in place of the grid
source: exact # or one of the system's cheaper models
