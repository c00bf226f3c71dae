"""Forms of the gain, for steps whose gain the kernels do not apply."""
