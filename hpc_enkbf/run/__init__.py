"""Running a planned filter: the loop over time, the result file, and what the user is told."""
