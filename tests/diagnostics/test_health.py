"""The warning of overconfidence, against what the truth shows."""

import numpy as np
import pytest
from runs import attribute, command, datasets, run_and_stop, write_job

from benchmarks import alarms
from benchmarks.alarm_cases import FAULTY, SOUND
from hpc_enkbf.diagnostics.health import _TOLERATED, OF_NO_USE, health_warnings, leeway, pooled


@pytest.mark.parametrize(("variance", "particles"), [(100.0, 16), (1.0, 12), (0.1, 30)])
def test_the_leeway_holds_the_misfit_of_a_small_ensemble_that_is_right(variance, particles):
    count, trials, rng = 6, 4000, np.random.default_rng(0)
    x = variance**0.5 * rng.normal(size=(trials, count, particles))
    d = (1 + variance) ** 0.5 * rng.normal(size=(trials, count)) - x.mean(axis=2)
    x -= x.mean(axis=2, keepdims=True)
    inverse = np.linalg.inv(np.eye(count) + x @ x.transpose(0, 2, 1) / (particles - 1))
    misfit = np.einsum("ti,tij,tj->", d, inverse, d) / trials
    informed = count - np.einsum("tii->", inverse) / trials
    sampling = leeway(informed, count, particles, False) - informed * (_TOLERATED**2 - 1)
    assert count + sampling == pytest.approx(misfit, rel=0.05)


def test_a_small_ensemble_with_precise_sensors_is_not_called_overconfident():
    found = alarms.run(SOUND["Linear, snapshots: precise"], 1)
    fields = found.result.fields
    assert pooled(fields["innovation_ratio"], fields["innovation_count"])[0][0] > 1.5
    assert found.excess < 1.1 and not found.said


def test_lorenz_84_with_ten_particles_is_healthy_and_quiet():
    found = alarms.run(SOUND["Chaotic, snapshots: Lorenz-84"], 1)
    assert found.excess < alarms.HEALTHY and not found.said


@pytest.mark.parametrize(
    "name", ["R2 too small: snapshots", "R1 too small: points", "No taper: ring"]
)
def test_the_leeway_hides_no_fault(name):
    found = alarms.run(FAULTY[name], 1)
    assert found.excess > alarms.UNHEALTHY and "overconfident" in found.said[-1]


def test_a_useless_level_does_not_hide_overconfidence():
    large, useless = (np.full((8, 1), 9.0), np.full((8, 1), 40.0)), f"Level 0 {OF_NO_USE}: ..."
    first, second = health_warnings(*large, useless)
    assert first == useless and "overconfident" in second
    assert health_warnings(*large, "The readings lie off.") == ["The readings lie off."]


@pytest.mark.slow
def test_a_job_keeps_its_limit_across_a_resume_and_shows_no_warning(tmp_path):
    job = write_job(
        tmp_path,
        model={"dim": 6, "obs_variance": 0.001},
        twin={"every": 0.25},
        time={"horizon": 20.0},
        levels={"first": 4, "particles": [16]},
    )
    command("run", job)
    fields, limit = datasets(job.with_name("result.h5")), attribute(job, "innovation_limit")
    job.with_name("result.h5").unlink()
    assert health_warnings(fields["innovation_ratio"], fields["innovation_count"])
    run_and_stop(job)
    assert "overconfident" not in command("run", job, "--resume").stdout
    assert attribute(job, "innovation_limit") == limit
