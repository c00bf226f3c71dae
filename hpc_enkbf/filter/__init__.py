"""One ensemble, one step at a time: gains, noise, data and the exact reference."""
