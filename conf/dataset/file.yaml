# Your own data. Whatever is null is inferred; docs/data.md explains each key.
files: ??? # a path, or a list of them: independent runs of one system
low: [] # lower fidelity levels, lowest first; each a path or a list of paths
time: null
dt: null # the time between samples, where the data has no times
space: null
states: null
inputs: null
sigma: null # known standard deviations, as in ['u=COLUMN'] or ['u=0.1']
run: null
axes: null
decimal: null
dates: null
time_unit: null
encoding: null
sheet: null
