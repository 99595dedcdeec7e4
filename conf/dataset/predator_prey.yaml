system:
  _target_: mfsindy.systems.predator_prey
  duration: 12.0
  crowding: 0.1
noise: 0.03 # ratio to the clean data's root mean square
shape: [8]
points: null # this many random points in place of the grid
source: exact # or one of the system's cheaper models
