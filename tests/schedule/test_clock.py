"""The clock of events, and outputs at any times."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpc_enkbf as enkbf
from hpc_enkbf.schedule.clock import Clock, Opening
from hpc_enkbf.schedule.outputs import Outputs

MODEL = enkbf.Model(A=-1.0, C=1.0, R1=1.0, R2=0.5, m0=[2.0], P0=1.0)
MONTHS = 10 + np.cumsum([0, 31, 28, 31, 30, 31]) / 30
DATA = enkbf.Observations(MONTHS, rate=np.arange(5.0)[:, None])


def lengths(clock, level):
    stretches = clock.stretches(level, 0, clock.steps << (level - clock.level))
    return np.concatenate([np.full(one.count, one.dt) for one in stretches])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(1e-3, 3), min_size=1, max_size=8), st.sampled_from([0.0, 1.7e9]))
def test_each_gap_takes_the_fewest_equal_steps_and_finer_levels_halve_them(gaps, start):
    times = start + np.cumsum(gaps)
    offsets = np.append(0, times - start)
    clock = Clock(2, 0.25, Outputs(start, offsets[-1], listed=times))
    steps, slack = [clock.step_at(offset) for offset in offsets], 1e-6 if start else 1e-7
    np.testing.assert_allclose([clock.offset(k, 2) for k in steps], offsets, rtol=0, atol=slack)
    for own, gap in zip(np.split(lengths(clock, 2), steps[1:-1]), np.diff(offsets), strict=True):
        assert np.ptp(own) == 0 and own[0] <= 0.25 + slack and (len(own) - 1) * 0.25 < gap + slack
    np.testing.assert_array_equal(lengths(clock, 4), np.repeat(lengths(clock, 2) / 4, 4))


def test_outputs_on_the_grid_to_rounding_leave_it_alone():
    clock = Clock(2, 0.025, Outputs(0.0, 1.7, 0.1 + 0.2))
    assert list(lengths(clock, 2)) == [0.025] * 68


@pytest.mark.parametrize("every", [0.003, 0.3, 1.0])
def test_an_opening_doubles_its_steps_and_still_meets_every_output(every):
    outputs = Outputs(0.0, 1.0, every)
    clock = Clock(2, 0.25, outputs, Opening(2.0**-12))
    assert list(lengths(clock, 2)[:4] * 2**12) == [1, 1, 2, 4]
    for offset, _ in outputs.since(0.0):
        assert clock.offset(clock.step_at(offset), 2) == pytest.approx(offset, abs=1e-12)


@pytest.mark.parametrize("every", [None, 0.01, 0.3])
def test_a_gentle_opening_keeps_each_step_short_beside_the_time_so_far(every):
    outputs = Outputs(0.0, 4.0, every)
    clock = Clock(2, 0.25, outputs, Opening(2.0**-12, 8))
    steps = lengths(clock, 2)
    ends = np.cumsum(steps)
    assert (steps / ends)[ends > 2.0**-12].max() < 2 / 8 and steps.max() <= 0.25
    for offset, _ in outputs.since(0.0):
        assert clock.offset(clock.step_at(offset), 2) == pytest.approx(offset, abs=1e-12)


@pytest.mark.parametrize(
    ("options", "times"),
    [
        ({"outputs": "data"}, MONTHS),
        ({"outputs": "data", "horizon": 2.5}, [*MONTHS[:3], 12.5]),
        ({"outputs": [10.01, 11.7, 17.0]}, [10, 10.01, 11.7, 17]),
        ({"horizon": 1.0, "output_every": 0.3}, [10, 10.3, 10.6, 10.9, 11]),
    ],
    ids=str,
)
def test_outputs_at_any_times_match_the_exact_filter(options, times):
    result = enkbf.run_filter(
        MODEL, DATA, first=5, particles=[4000, 500, 200], replicas=4, **options
    )
    exact = enkbf.exact_filter(MODEL, DATA, level=9, scheme="continuous", **options)
    np.testing.assert_allclose([result.time, exact.time], [times, times], rtol=1e-15)
    np.testing.assert_allclose(result.mean, exact.mean, atol=0.03)
    np.testing.assert_allclose(result.variance, exact.variance, rtol=0.05)
    assert result.data_end == (pytest.approx(MONTHS[-1]) if times[-1] == 17 else None)


def test_data_times_that_were_rounded_down_do_not_overrun_the_data():
    data = enkbf.Observations([0, 0.5, 0.9999999995], rate=[[1.0], [2.0]])
    result = enkbf.run_filter(MODEL, data, outputs="data", first=3, particles=16)
    assert (result.time[-1], result.data_end) == (0.9999999995, None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"outputs": [1.0, 2.0]}, "observations' own time"),
        ({"outputs": [12.0, 11.0]}, "11 after 12"),
        ({"outputs": [11.0, np.nan]}, "finite times"),
        ({"outputs": [10.0]}, "no time after the start"),
        ({"outputs": [13.0], "horizon": 2.0}, "ends the run at 12"),
        ({"outputs": "all"}, 'expected "data" or a list'),
        ({"outputs": "data", "output_every": 1.0}, "Both outputs and output_every"),
        ({"outputs": "data", "observations": None}, "these are simulated"),
    ],
)
def test_bad_outputs_are_refused(options, message):
    with pytest.raises(enkbf.InputError, match=message):
        enkbf.run_filter(MODEL, **{"observations": DATA} | options, first=3, particles=8)
