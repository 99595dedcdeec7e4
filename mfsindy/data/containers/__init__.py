"""Readers of containers: MATLAB, HDF5 and NumPy files and dicts, which hold named arrays in a tree.

`matlab`, `hdf5` and `npz` list a file's arrays as the variables of `listing`. `runs` decides which of them
form each run, and `container_reader` then reads their values.
"""
