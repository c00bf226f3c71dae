"""Open HDF5 files for reading."""
