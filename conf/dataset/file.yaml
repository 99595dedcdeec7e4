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
missing: null # further cell values that mean no sample, as in [-1, lost]
long: null # a column of names and a column of values, as in 'species=conc'
positions: null # of columns that are the probes of one field, as in ['T1=0', 'T2=5']
decimal: null
dates: null
time_unit: null
encoding: null
sheet: null
