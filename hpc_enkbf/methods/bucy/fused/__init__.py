"""The step in compiled sweeps over the rows, and the tables that those read."""
