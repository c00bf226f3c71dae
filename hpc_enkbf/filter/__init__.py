"""One ensemble, one step at a time. `equations` states the step, and `step` composes it."""
