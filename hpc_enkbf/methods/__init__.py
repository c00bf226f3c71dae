"""How one ensemble, or the exact filter, takes in each kind of data."""
