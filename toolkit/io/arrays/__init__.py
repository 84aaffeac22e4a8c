"""Files of named arrays: NPY, NPZ, MAT and HDF5."""
