"""Where a pilot looks, what it counts, and what a run then says of its tolerance."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from checks import rms
from runs import (
    assert_result,
    attribute,
    before_call,
    command,
    request_stop,
    run_and_stop,
    uninterrupted,
    write_data,
    write_job,
)

import hpc_enkbf as enkbf
from benchmarks.stiff import heat_model
from benchmarks.tapers import smooth
from hpc_enkbf import FilterSettings, InputError, Localization, Model, Observations, run_filter
from hpc_enkbf.estimators.exact import ExactEstimator
from hpc_enkbf.estimators.problem import Problem
from hpc_enkbf.parallel import Comm
from hpc_enkbf.planning import Goal, Notes, measure_level, plan_for
from hpc_enkbf.planning.error_model import ErrorModel
from hpc_enkbf.planning.excerpt import Excerpts
from hpc_enkbf.planning.planner import probe_for
from hpc_enkbf.planning.probe import Probe
from hpc_enkbf.planning.verdict import degrees_of_freedom, verdict
from hpc_enkbf.schedule.outputs import Outputs

AUTO, EXACT = FilterSettings(localization="auto"), FilterSettings("exact")
BY_TOLERANCE = {"first": None, "particles": None, "tolerance": 0.1}


def record(count, gap=slice(0), dim=4):
    rate = np.random.default_rng(0).normal(size=(count, dim))[::-1].copy()
    rate[gap] = np.nan
    return Observations(np.arange(count + 1.0), rate=rate)


def slow(A=-0.05):
    return Model(A=A, C=np.eye(4), R1=1.0, R2=0.5, m0=0.0, P0=1.0)


def posed(model, data, **settings):
    return Problem(
        model,
        data,
        FilterSettings(centred=True, **settings),
        0,
        outputs=Outputs.of(data, None, None, "data"),
    )


def spans(problem, on="final"):
    return probe_for(problem, Goal(0.02, problem.horizon, on=on), Notes(Comm()), None).spans


def test_a_pilot_costs_no_more_on_a_longer_record():
    short, long = (plan_for(posed(slow(), record(n)), Goal(0.05, n), Comm()) for n in (100, 1000))
    assert long.pilot_particle_steps < 2 * short.pilot_particle_steps
    assert long.core_seconds > 5 * short.core_seconds


def test_a_lone_centred_ensemble_varies_as_the_pilot_says():
    """All that is left to vary is the gain, which a quiet pair's fine ensemble keeps too still."""
    model, size, replicas = heat_model(40, 0.1), 48, 96
    twin, settings = enkbf.Twin(model, 1), FilterSettings(centred=True, integrator="implicit")
    problem, probe = Problem(model, twin, settings, 0), Probe.whole(1.0)
    samples = [measure_level(problem, probe, k, size, replicas, Notes(Comm())) for k in (2, 3, 4)]
    errors = ErrorModel(samples, settings)
    for level in 1, 2, 3:
        plan = {"first": level, "particles": size, "replicas": replicas}
        run = run_filter(model, twin, horizon=1, settings=settings, seed=1, **plan)
        found = size * replicas * rms(run.stderr[-1]) ** 2
        # Each figure has a relative standard error near 1 / sqrt(replicas).
        assert errors.term(level, False).variance == pytest.approx(found, rel=2.5 / replicas**0.5)
    assert (np.diff([errors.term(level, False).variance for level in range(3, 7)]) > 0).all()


def test_a_window_reaches_back_over_a_gap_and_to_the_start_if_nothing_is_forgotten():
    assert 380 < spans(posed(slow(), record(400)))[0].start < 400
    assert spans(posed(slow(), record(400, slice(380, 400))))[0].start < 380
    unseen = Model(A=0.0, C=np.eye(4, 5), R1=1.0, R2=0.5, m0=0.0, P0=1.0)
    assert spans(posed(unseen, record(400)))[0].start == 0


def test_all_outputs_are_stood_for_by_the_start_a_sparse_stretch_and_a_usual_one():
    early, sparse, usual = spans(posed(slow(), record(1000, slice(300, 500))), "outputs")
    assert early.start == 0 and 300 < sparse.stops[0] <= 500 < usual.start
    assert (sparse.weight, early.weight + usual.weight) == pytest.approx((0.2, 0.8), abs=0.02)


@pytest.mark.slow
def test_a_tolerance_on_all_outputs_counts_a_stretch_that_the_last_does_not():
    model, data = slow(-0.3), record(120, slice(20, 80))
    exact = run_filter(model, data, outputs="data", settings=EXACT).mean[1:]
    runs = [
        run_filter(model, data, outputs="data", tolerance=0.02, tolerance_on="outputs", seed=k)
        for k in range(3)
    ]
    assert 0.4 < rms([run.mean[1:] - exact for run in runs]) / 0.02 < 1.2
    assert all(run.verdict.holds for run in runs)


def test_a_tolerance_on_phi_is_met_by_phi():
    model, data = slow(), record(30)
    exact = run_filter(model, data, settings=EXACT)
    runs = [
        run_filter(model, data, tolerance=0.2, tolerance_on="phi", phi=lambda x: 10 * x**2, seed=k)
        for k in range(6)
    ]
    assert (
        0.4
        < rms([run.phi[-1] - 10 * (exact.mean[-1] ** 2 + exact.variance[-1]) for run in runs]) / 0.2
        < 1.2
    )
    with pytest.raises(InputError, match="there is no phi"):
        run_filter(model, data, tolerance=0.2, tolerance_on="phi")


def test_a_run_that_does_not_bear_its_tolerance_out_says_so():
    run = run_filter(enkbf.advection_diffusion(10), horizon=1.0, tolerance=0.01)
    assert run.verdict.holds and not run.verdict.warnings()
    (warning,) = verdict(run.fields, replace(run.planned, tolerance=0.002)).warnings()
    assert "not borne out" in warning


@pytest.mark.parametrize("each", [1, 4])
@pytest.mark.parametrize(
    ("widths", "shape"), [((0, 0), (30, 10)), ((8, 0), (64, 2)), ((0, 30), (1, 200))]
)
def test_chance_seldom_takes_error_bars_that_move_together_past_the_slack(each, widths, shape):
    from scipy.ndimage import gaussian_filter

    noise = np.random.default_rng(0).normal(size=(400, each, *shape))
    squares = np.mean(gaussian_filter(noise, (0, 0, *widths), mode="wrap") ** 2, axis=1)
    shown = np.sqrt(squares.mean(axis=(1, 2)) / squares.mean())
    found = np.array([degrees_of_freedom(one, each) for one in squares])
    assert np.mean(shown > 1.2 + 2 / np.sqrt(found)) < 0.01
    assert 0.4 < np.median(found) / (2 / np.var(shown**2)) < 2.5


def test_a_tolerance_works_on_a_single_snapshot():
    model = Model(A=-0.5, C=1.0, R1=1.0, R2=1.0, m0=[0.0], P0=1.0)
    data = Observations([0.0], snapshot=[[1.0]])
    for on in "final", "outputs":
        runs = [run_filter(model, data, tolerance=0.02, tolerance_on=on, seed=k) for k in range(3)]
        assert rms([run.mean[-1] - 0.5 for run in runs]) < 1.5 * 0.02


def test_a_pilot_stops_at_once_on_chaos_and_names_a_tolerance_that_works(monkeypatch):
    def run(tolerance):
        return run_filter(model, data, tolerance=tolerance).planned

    monkeypatch.setattr("hpc_enkbf.planning.planner._FREE_SECONDS", 0.0)
    model = Model(
        step=lambda x, t, dt: 2 * np.sin(5 * x), C=np.eye(8), R1=0.0, R2=4.0, m0=0.0, P0=1.0
    )
    data = Observations([0.0, 1.0, 2.0], snapshot=np.ones((3, 8)))
    with pytest.raises(InputError, match="the filter is chaotic") as refusal:
        run(0.01)
    planned = run(float(re.search(r"Ask for (\S+) or more", str(refusal.value))[1]))
    assert len(planned.plan.levels) == len(planned.samples) == 1


def test_an_interrupted_pilot_in_python_goes_on_from_its_last_measurement(monkeypatch, capsys):
    def interrupt():
        raise KeyboardInterrupt

    def run():
        return run_filter(slow(), record(30), tolerance=0.05)

    monkeypatch.setattr("hpc_enkbf.api.messages.QUIET_SECONDS", 0.0)
    expected, said = run(), capsys.readouterr().err
    with (
        before_call(
            len(expected.planned.samples) + 1, interrupt, enkbf.planning.pilot, "statistics"
        ),
        pytest.raises(KeyboardInterrupt),
    ):
        run()
    assert run().plan == expected.plan
    assert capsys.readouterr().err.count("Pilot (") == said.count("Pilot (")


def test_the_plan_says_where_the_exact_filter_is_cheaper(tmp_path):
    for dim, cheaper in (12, True), (2000, False):
        tables = {"model": {"dim": dim}, "filter": {"localization": {"radius": 4}}}
        job = write_job(
            tmp_path, **tables, levels=BY_TOLERANCE | {"tolerance": 0.001 if cheaper else 0.2}
        )
        assert ("the exact filter is cheaper" in command("check", job, "--pilot").stdout) == cheaper


def test_only_a_model_that_is_alike_all_over_is_measured_on_a_part():
    def excerpt(model):
        near = Localization("gaspari-cohn", 4.0)
        return Excerpts(
            Problem(model, enkbf.Twin(model, 1), FilterSettings(localization=near), 0)
        ).wide_enough_for(near)

    ring = enkbf.advection_diffusion(30_000)
    assert excerpt(ring).model.dim < 1500
    fields = {
        name: getattr(ring, name) for name in ("A", "C", "R2", "m0", "state_coords", "obs_coords")
    }
    assert (
        excerpt(Model(**fields, P0=1, R1=np.where(abs(np.arange(30_000) - 4000) < 20, 1e4, 1)))
        is None
    )


def test_a_part_measures_what_the_whole_does():
    model, near = enkbf.advection_diffusion(4096), Localization("gaspari-cohn", 4.0)
    problem = posed(model, record(2, dim=4096), localization=near)
    probes = [
        replace(Probe.whole(2.0), excerpt=one)
        for one in (None, Excerpts(problem).wide_enough_for(near))
    ]
    whole, part = (
        enkbf.planning.measure_level(problem, one, 4, 16, 4, Notes(Comm())) for one in probes
    )
    assert probes[1].excerpt.model.dim == 1024
    assert part.fine.variance == pytest.approx(whole.fine.variance, rel=0.2)
    assert part.difference.size == pytest.approx(whole.difference.size, rel=0.2)


def test_an_automatic_taper_meets_the_tolerance_where_a_narrow_one_is_warned_of():
    model = smooth((200,), 3, 1)
    keys = {"observations": enkbf.Twin(model, 1, level=6), "horizon": 1.0}
    exact = run_filter(model, settings=EXACT, **keys).mean[-1]
    assert (
        0.5
        < rms(run_filter(model, settings=AUTO, tolerance=0.05, **keys).mean[-1] - exact) / 0.05
        < 1.2
    )
    with pytest.warns(UserWarning, match="localization itself adds an error of about"):
        narrow = run_filter(
            model,
            settings=FilterSettings(localization=Localization("gaspari-cohn", 5.0)),
            tolerance=0.05,
            **keys,
        )
    assert narrow.planned.localization_error == pytest.approx(rms(narrow.mean[-1] - exact), rel=0.3)


def test_independent_blocks_get_the_taper_that_cuts_nothing():
    planned = run_filter(enkbf.ou_blocks(60), horizon=0.5, tolerance=0.1, settings=AUTO).planned
    assert (planned.localization, planned.localization_error) == (Localization("blocks", 10.0), 0.0)


def test_an_automatic_taper_needs_a_tolerance_that_is_within_reach():
    model = enkbf.advection_diffusion(20_000)
    with pytest.raises(InputError, match="needs a tolerance"):
        run_filter(model, horizon=1.0, first=4, particles=8, settings=AUTO)
    with pytest.raises(InputError, match=r"out of reach.*About \S+ is within reach"):
        run_filter(model, horizon=1.0, tolerance=1e-6, settings=AUTO)


def test_a_job_keeps_its_automatic_taper_and_its_centring_across_a_resume(tmp_path):
    tables = {"model": {"dim": 60}, "filter": {"localization": "auto"}}
    job = write_job(tmp_path, **tables, levels=BY_TOLERANCE | {"tolerance_on": "outputs"})
    expected = uninterrupted(job)
    run_and_stop(job)
    assert "borne out" in command("run", job, "--resume").stdout
    assert_result(job, expected)
    settings = json.loads(attribute(job, "identity"))["settings"]
    assert settings["filter.centred"] and settings["filter.localization"]["radius"] > 1


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
def test_a_flat_top_is_stable_in_small_pairs_on_a_grid(variant):
    model, flat = smooth((12, 12), 1.5, 1), Localization("flat-top", 4.0)
    keys = {
        "horizon": 20.0,
        "output_every": 2.0,
        "settings": FilterSettings(variant, localization=flat),
    }
    run = run_filter(model, first=3, particles=[32, 16, 16], **keys)
    assert rms(run.mean[3:] - run.truth[3:]) < 0.8 and rms(run.fields["levels/5/mean"][3:]) < 0.1


@pytest.mark.parametrize("variant", ["vanilla", "deterministic"])
@pytest.mark.parametrize("instants", [False, True])
def test_centring_cuts_the_scatter_and_leaves_the_error_bars_honest(variant, instants):
    model = enkbf.advection_diffusion(6)
    data, scatter = enkbf.SnapshotTwin(model, 1, 0.25) if instants else enkbf.Twin(model, 1), []
    for centred in False, True:
        keys = {
            "first": 3,
            "particles": 24,
            "replicas": 4,
            "settings": FilterSettings(variant, centred=centred),
        }
        runs = [run_filter(model, data, horizon=1.0, seed=k, **keys) for k in range(40)]
        scatter.append(rms(np.std([run.mean[-1] for run in runs], axis=0, ddof=1)))
        assert rms([run.stderr[-1] for run in runs]) == pytest.approx(scatter[-1], rel=0.2)
    assert scatter[1] < 0.9 * scatter[0]


DATA = {
    "twin": {},
    "file": {"observations": {"path": "obs.h5"}},
    "snapshots": {"twin": {"every": 0.3}},
}


@pytest.mark.parametrize("data", DATA)
def test_the_exact_variant_writes_the_result_that_an_ensemble_tends_to(tmp_path, data):
    write_data(tmp_path)
    large = uninterrupted(
        write_job(tmp_path, **DATA[data], levels={"first": 8, "particles": [2000]})
    )
    job = write_job(
        tmp_path,
        **DATA[data],
        filter={"variant": "exact"},
        levels={"first": None, "particles": None},
    )
    expected = uninterrupted(job)
    with before_call(3, request_stop, ExactEstimator):
        command("run", job, status=75)
    assert "Resuming at" in command("run", job, "--resume").stderr
    assert_result(job, expected, 1e-12)
    assert {name for name in expected if "levels" not in name} == {
        name for name in large if "levels" not in name
    }
    for name in "mean", "variance", "sensor_mean", "sensor_variance", "sensor_reading":
        assert rms(expected[name] - large[name]) < 0.04, name
    assert "Wrote" in command("plot", job.with_name("result.h5")).stdout


@pytest.mark.parametrize("keys", [{"phi": np.square}, {"final_ensemble": True}])
def test_the_exact_variant_refuses_what_needs_an_ensemble(keys):
    with pytest.raises(InputError, match=f'"exact" has no .*{next(iter(keys))}'):
        run_filter(slow(), record(3), settings=EXACT, **keys)
