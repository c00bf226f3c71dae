"""Read observations from delimited text files."""
