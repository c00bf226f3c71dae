"""The Python interface."""

import numpy as np
import pytest
from checks import rms
from scipy.sparse.linalg import aslinearoperator
from twins import random_fields, random_model, record

import hpc_enkbf as enkbf
from hpc_enkbf import Twin

PLAN = {"first": 3, "particles": [40, 12], "replicas": 2}


def test_every_public_name_loads():
    assert all(getattr(enkbf, name).__name__ == name for name in enkbf.__all__)


def test_online_gives_the_numbers_of_a_whole_run():
    model, rng = random_model(), np.random.default_rng(0)
    times = 1000 + np.sort([0, 0.5, 1, 1.5, 2, *rng.uniform(0, 2, 30)])
    rate = record(model, times)
    rate[rng.random(rate.shape) < 0.2] = np.nan
    whole = enkbf.run_filter(model, enkbf.Observations(times, rate=rate), output_every=0.5, **PLAN)

    online = enkbf.OnlineFilter(model, start=1000, **PLAN)
    estimates = [online.estimate()]
    for time, reading in zip(times[1:], rate, strict=True):
        with pytest.raises(enkbf.InputError, match="sensors"):
            online.observe(time, rate=reading[:2])
        online.observe(time, rate=reading)
        if time % 0.5 == 0:
            estimates.append(online.estimate())
    assert [estimate.time for estimate in estimates] == whole.time.tolist()
    for name, values in whole.fields.items():
        np.testing.assert_allclose(
            [e.fields[name] for e in estimates], values, atol=1e-11, err_msg=name
        )
    assert len(online._stream._pieces) < 10
    with pytest.raises(enkbf.InputError, match="increasing"):
        online.observe(1001.0, rate=rate[0])


def test_linear_operators_give_the_numbers_of_arrays():
    fields = random_fields()
    free = enkbf.Model(**fields | {name: aslinearoperator(fields[name]) for name in "AC"})
    one, other = (enkbf.run_filter(m, horizon=1, **PLAN) for m in (enkbf.Model(**fields), free))
    for name, values in one.fields.items():
        np.testing.assert_allclose(other.fields[name], values, atol=1e-10, err_msg=name)


def test_the_expectation_of_phi_and_its_standard_error():
    model = random_model()
    twin = Twin(model, 1)
    exact = enkbf.exact_filter(model, twin, horizon=1, output_every=1, level=8, scheme="continuous")
    levels = {"first": 5, "particles": [512, 64, 32, 32], "replicas": 16}
    found = enkbf.run_filter(model, twin, horizon=1, phi=lambda x: x**2, **levels)
    scores = (found.phi - exact.mean**2 - exact.variance) / found.phi_stderr
    assert 0.4 < rms(scores) < 2
    assert rms((found.phi - exact.mean**2) / found.phi_stderr) > 10


def test_components_and_the_final_ensemble():
    model = random_model()
    whole = enkbf.run_filter(model, horizon=1, first=4, particles=20, final_ensemble=True)
    part = enkbf.run_filter(model, horizon=1, first=4, particles=20, components=[4, 1])
    for name in ("mean", "variance", "truth", "levels/4/mean"):
        np.testing.assert_array_equal(part.fields[name], whole.fields[name][:, [4, 1]])
    np.testing.assert_allclose(whole.ensembles[4, 0, 4].mean(axis=1), whole.mean[-1])


def test_a_tolerance():
    found = enkbf.run_filter(random_model(), horizon=1, tolerance=0.05)
    assert 0.01 < rms(found.stderr[-1]) < 0.08


@pytest.mark.filterwarnings("ignore:1 of the 1 rows of C")
def test_a_divergence_carries_the_outputs_so_far():
    model = enkbf.Model(drift=lambda x: x**3, C=0.0, R1=1.0, R2=1.0, P0=1.0, m0=[1.0])
    data = enkbf.Observations([0, 9], rate=[[0.0]])
    with pytest.raises(enkbf.DivergenceError) as failure:
        enkbf.run_filter(model, data, output_every=0.125, first=3, particles=8)
    assert np.isfinite(failure.value.result.mean).all() and len(failure.value.result.time) > 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"horizon": None}, "horizon is missing"),
        ({"horizon": -1}, "horizon is -1"),
        ({"tolerance": 0.1}, "takes the place"),
        ({"first": None}, "first or particles"),
        ({"particles": 1e3}, "whole numbers"),
        ({"components": [6]}, "count from zero"),
        ({"phi": lambda x: x.sum(axis=1)}, "axis 0"),
        ({"observations": enkbf.Observations([0, 1], rate=[[1.0]])}, "1 columns"),
        ({"observations": "data.csv"}, "read_observations"),
        ({"particles": 2**32, "replicas": 64}, "fit in memory"),
    ],
)
def test_bad_arguments(arguments, cause):
    with pytest.raises(enkbf.InputError, match=cause):
        enkbf.run_filter(random_model(), **{"horizon": 1} | PLAN | arguments)
