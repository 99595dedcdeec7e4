system:
  _target_: mfsindy.systems.van_der_pol
  duration: 20.0
  mu: 1.0
noise: 0.05 # ratio to the clean data's root mean square
shape: [20]
points: null # this many random points in place of the grid
source: exact # or one of the system's cheaper models
