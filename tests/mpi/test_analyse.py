"""`analyse` gives one ensemble on any number of ranks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hpc_enkbf import FilterSettings, InputError, Localization, Points, Space, analyse

NEAR = Localization("gaspari-cohn", 4.0)
RNG = np.random.default_rng(0)
SPACE = Space(np.indices((17, 13)).reshape(2, -1).T, period=[17, 0])
MEMBERS = RNG.normal(size=(SPACE.size, 11))
READINGS = Points(np.zeros(60), 2 * RNG.normal(size=60), 0.5, RNG.uniform(0, 15, (60, 2)))


@pytest.mark.parametrize(
    "settings",
    [
        FilterSettings(),
        FilterSettings(localization=NEAR, inflation="auto", gate=2.0),
        FilterSettings("vanilla", localization=NEAR, inflation=0.1),
        FilterSettings(
            localization=Localization("gaspari-cohn", 7.0), analysis="letkf", inflation=0.1
        ),
    ],
)
def test_ranks_agree(settings):
    from mpi4py import MPI

    alone, shared = (
        analyse(MEMBERS, READINGS, SPACE, settings, 3, c) for c in (None, MPI.COMM_WORLD)
    )
    assert_allclose(shared.ensemble, alone.ensemble, 0, 1e-10)
    assert_allclose([shared.learnt, shared.log_likelihood], [alone.learnt, alone.log_likelihood])
    for name, column in alone.readings.items():
        assert_allclose(shared.readings[name], column, 0, 1e-10)


def test_ranks_agree_with_a_further_ensemble():
    from mpi4py import MPI

    given = MEMBERS[:, :1], READINGS, SPACE, FilterSettings(localization=NEAR), 3
    further = [(MEMBERS[:, 1:], SPACE)]
    alone, shared = (analyse(*given, c, further=further) for c in (None, MPI.COMM_WORLD))
    assert_allclose(shared.further[0], alone.further[0], 0, 1e-10)
    assert_allclose(shared.learnt["weights"], alone.learnt["weights"], 1e-10)


def test_a_nan_in_one_subdomain_is_raised_on_all():
    from mpi4py import MPI

    members = MEMBERS.copy()
    members[200, 4] = np.nan
    with pytest.raises(InputError, match="Member 4 of the ensemble is NaN at state 200"):
        analyse(members, READINGS, SPACE, FilterSettings(localization=NEAR), comm=MPI.COMM_WORLD)
