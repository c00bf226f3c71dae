"""Measures and settings that tests of several parts share."""

import numpy as np
from hypothesis import HealthCheck, settings

SEEDED = settings(
    derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
