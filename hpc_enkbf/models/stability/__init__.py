"""Whether a step of some length is stable for a model's drift."""
