"""What the commands print of a job and of a result."""
