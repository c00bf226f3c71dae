"""Figures, drawn from result and study files."""
