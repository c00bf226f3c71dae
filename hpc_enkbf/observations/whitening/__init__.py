"""From data intervals to each step's whitened increment."""
