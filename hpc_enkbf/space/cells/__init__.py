"""Horizontal grids of each kind: which of their nodes a position reads, and with what weights."""
