"""Readers of model and observation files."""
