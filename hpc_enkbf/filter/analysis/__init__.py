"""From an ensemble and a step's data to the correction of each particle."""
