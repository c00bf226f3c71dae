"""The Kalman–Bucy filter of a linear model, computed without an ensemble."""
