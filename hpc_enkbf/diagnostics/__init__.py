"""Checks of a filter that need no truth."""
