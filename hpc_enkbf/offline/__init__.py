"""One analysis of members that live in netCDF files, between the forecasts of any model."""
