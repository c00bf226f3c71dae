"""Readings in other units, or with a bias, are named as such."""

import re
import warnings

import numpy as np
import pytest

import hpc_enkbf as enkbf


def notices(model, data, gate=None, **options):
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", UserWarning)
        settings = enkbf.FilterSettings(gate=gate)
        enkbf.run_filter(model, data, first=0, particles=40, settings=settings, **options)
    return " ".join(str(one.message) for one in said)


def points(values, **options):
    times, sites = np.indices(values.shape).reshape(2, -1) * 1.0
    return enkbf.Points(times, values.ravel(), 0.25, sites, **options)


def still(m0):
    return enkbf.Model(A=0.0, R1=0.0, m0=m0, P0=1.0, state_coords=np.arange(len(m0) * 1.0))


@pytest.mark.parametrize("gate", [None, 4.0])
@pytest.mark.parametrize(
    ("change", "words"),
    [(lambda x: x + 273.15, "lie 273"), (lambda x: x * 100, r"are (99|10[01])\S* times")],
)
def test_an_offset_is_told_from_a_factor(gate, change, words):
    truth = np.linspace(5, 30, 16)
    said = notices(still(truth), points(np.tile(change(truth), (5, 1))), gate)
    assert re.search(words, said) and "units" in said and "offset or factor" not in said
    assert "gate" not in said and "overconfident" not in said


@pytest.mark.parametrize("gate", [None, 4.0])
def test_one_sensor_that_changes_its_unit_is_named_and_one_wild_value_is_not(gate):
    model = enkbf.Model(A=0.0, R1=0.01, m0=[15.0], P0=1.0, C=1.0, R2=0.25)
    values = 15 + 0.5 * np.random.default_rng(0).normal(size=(40, 1))
    late, wild = (
        values + 273.15 * rule(np.arange(40), 10)[:, None] for rule in (np.greater, np.equal)
    )
    for read, named in (late, True), (wild, False):
        data = enkbf.Observations(np.arange(40.0), snapshot=read)
        assert ("constant offset" in notices(model, data, gate)) == named


@pytest.mark.parametrize("form", ["points", "snapshot"])
def test_only_the_field_that_is_off_is_named(form):
    fields, sites = np.repeat(["temp", "salt"], 8), np.tile(np.arange(8.0), 2)
    m0 = np.repeat([15.0, 35.0], 8)
    read = m0 + 273.15 * (fields == "temp")
    sensors = {"C": np.ones(16), "R2": 0.25} if form == "snapshot" else {}
    model = enkbf.Model(
        A=0.0, R1=0.0, m0=m0, P0=1.0, state_coords=sites, state_fields=fields, **sensors
    )
    data = enkbf.Points(np.ones(16), read, 0.25, sites, field=fields, start=0.0)
    if sensors:
        data = enkbf.Observations([0.0, 1.0], snapshot=[read, read])
    said = notices(model, data)
    assert "readings of temp lie 273" in said and "salt" not in said


@pytest.mark.parametrize("bias", [0.0, 2.0])
def test_a_small_bias_shows_over_a_run_and_a_healthy_run_is_quiet(bias):
    model = enkbf.Model(A=-1.0, R1=0.2, m0=0.0, P0=0.1, state_coords=np.arange(6.0))
    values = bias + 0.58 * np.random.default_rng(1).normal(size=(60, 6))
    said = notices(model, points(values))
    assert ("constant offset" in said) if bias else not said


@pytest.mark.parametrize("code", [99999, -99999, -888888, 999999, -7777, 9999.99, -1e30])
def test_a_likely_gap_code_gets_a_hint(code):
    assert "observations.missing" in notices(
        still(np.full(2, 15.0)), points(np.array([[15, code]] * 2))
    )


def test_a_pressure_that_happens_to_be_all_nines_gets_none():
    values = np.array([[99999.0, 100000.0], [100000.5, 99999.5]])
    assert not notices(still(np.full(2, 1e5)), points(values))
