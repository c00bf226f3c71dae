"""Read observations and grids from netCDF files and xarray objects."""
