"""State-space models: their dynamics, sensors and prior."""
