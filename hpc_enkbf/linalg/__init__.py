"""Matrices in any form: operators, square roots and independent blocks."""
