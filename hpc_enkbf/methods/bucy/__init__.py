"""The Kalman–Bucy step. `equations` states it, and `step` composes it."""
