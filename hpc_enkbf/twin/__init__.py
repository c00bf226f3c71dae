"""Twin experiments: a simulated truth, and observations of it."""
