"""The analysis of readings at an instant. `equations` states it, and `step` composes it."""
