"""One gain for the ensembles of several models."""
