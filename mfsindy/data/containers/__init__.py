"""Files of named arrays, in groups, structs and cells: MATLAB, HDF5 and NumPy archives."""
