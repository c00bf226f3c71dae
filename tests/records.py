"""A small record of readings, which every form of file must give."""

import numpy as np

from hpc_enkbf import Observations

EXPECTED = Observations([0, 0.5, 1, 2], rate=[[1.25, -3], [np.nan, 2.5], [1500.5, 0.125]])


def contents(observations):
    pieces = [dY for _, dY in observations.pieces(0, observations.duration)]
    return observations.time, np.concatenate(pieces)


def assert_same(found, expected=EXPECTED):
    (times, dY), (wanted_times, wanted) = contents(found), contents(expected)
    np.testing.assert_allclose(times, wanted_times, rtol=0, atol=1e-12)
    np.testing.assert_allclose(dY, wanted, rtol=1e-12)
