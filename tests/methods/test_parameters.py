"""States with no position keep an honest spread under a taper, or the run warns."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import hpc_enkbf as enkbf
from benchmarks.parameters import BIASED, TIMES, Cells, forcing, scores, settings

pytestmark = pytest.mark.filterwarnings("ignore:The filter looks")
FEW = Cells(24)


def run(model=None, count=4, particles=16, more=(), **keys):
    data = enkbf.Observations(TIMES[:count], snapshot=FEW.twin(1)[0][:count], start=0)
    plan = {"first": 3, "particles": particles, "progress": False} | dict(more)
    return enkbf.run_filter(model or FEW.model(), data, settings=settings(3.0, **keys), **plan)


def varied(cells=FEW, **changes):
    model = cells.model()
    names = "A", "C", "R1_sqrt", "R2", "m0", "P0_sqrt", "state_coords", "obs_coords"
    return enkbf.Model(**{name: getattr(model, name) for name in names} | changes)


@pytest.mark.parametrize(
    ("cells", "keys"),
    [
        (Cells(), {}),
        (Cells(), {"analysis": "letkf"}),
        (Cells(), {"variant": "vanilla"}),
        (Cells(), {"inflation": 0.0, "particles": [40, 16]}),
        (Cells(walk=0.05), {}),
        (Cells(drive=np.eye(4)), {}),
        (Cells(**BIASED), {}),
    ],
)
def test_the_mean_and_the_spread_are_the_kalman_filters(cells, keys):
    rows, _ = cells.twin(1)
    (mean, variance), exact = cells.run(rows, 1, **keys), cells.kalman(rows)
    assert (abs(mean - exact[0]) < exact[1] ** 0.5).all()
    assert_allclose(variance**0.5, exact[1] ** 0.5, rtol=0.2)


def test_the_plain_treatment_collapses():
    rows, _ = Cells().twin(1)
    assert Cells().run(rows, 1, parameters="plain")[1] < 1e-4 * Cells().kalman(rows)[1]


@pytest.mark.parametrize("cells", [Cells(), Cells(**BIASED)])
@pytest.mark.slow
def test_analyses_between_ones_own_forecasts_are_honest(cells):
    found = scores(cells, Cells.cycled, seeds=6)
    assert 0.5 < found["error"] / found["spread"] < 2
    assert found["spread"] < 0.15  # The prior's is 1.


def test_the_forcing_of_a_chaotic_model_is_found():
    found = forcing(200, seed=2, count=80)
    assert abs(found["error"]) < 3 * found["spread"] < 0.1


def test_the_likelihood_is_the_exact_one():
    cells = Cells(60, **BIASED)
    data = enkbf.Observations(TIMES[:3], snapshot=cells.twin(1)[0][:3], start=0)
    plan = {"first": 6, "particles": 800, "settings": settings(1.0, inflation=0.0)}
    found = enkbf.run_filter(cells.model(), data, **plan).log_likelihood[-1]
    assert abs(found - enkbf.exact_filter(cells.model(), data).log_likelihood[-1]) < 1.5


@pytest.mark.parametrize("treatment", ["tracked", "regressed"])
def test_a_pair_stays_coupled(treatment):
    def gap(first):
        model = Cells(24, walk=0.05).model()
        pair = run(model, 2, [16, 16], more={"first": first}, parameters=treatment).fields
        return np.sqrt(np.mean(pair[f"levels/{first + 1}/mean"][-1] ** 2))

    assert gap(6) < gap(3) / 2.5


@pytest.mark.parametrize("analysis", ["flow", "letkf"])
def test_the_smoother_knows_a_constant_as_well_as_the_filter_does_at_the_end(analysis):
    result = run(more={"lag": np.inf, "outputs": "data"}, analysis=analysis, inflation=0.0)
    assert_allclose(result.smoothed_mean[:, -1], result.mean[-1, -1], atol=1e-8)
    assert_allclose(result.smoothed_variance[:, -1], result.variance[-1, -1], atol=1e-8)
    assert_array_equal(
        result.mean, run(more={"outputs": "data"}, analysis=analysis, inflation=0.0).mean
    )


def smoothed(cells, number, lag):
    """The parameter's mean and variance at a snapshot, given those up to `lag` later."""
    t, times = TIMES[number - 1], TIMES[: number + lag]
    fine = (np.arange(200 * times[-1]) + 0.5) / 200  # when the kicks of the noise come
    ages = times[:, None] - fine
    decay, root = np.exp(-ages) * (ages > 0), (1 / 200) ** 0.5
    cells_part = np.column_stack([np.exp(-times), root * decay]) / cells.size**0.5
    walk = (cells.walk / 200) ** 0.5
    own = np.column_stack([1 - np.exp(-times), walk * ((ages > 0) - decay)])
    now = np.append(1.0, walk * (fine < t))
    S = own @ own.T + cells_part @ cells_part.T + np.eye(len(times)) * 0.25 / cells.size
    gain = np.linalg.solve(S, own @ now)
    readings = cells.twin(1)[0][: len(times)].mean(axis=1)
    return np.array([[gain @ readings], [now @ now - gain @ own @ now]])


def test_the_smoother_follows_a_random_walk():
    cells = Cells(walk=0.05)
    data = enkbf.Observations(TIMES, snapshot=cells.twin(1)[0], start=0)
    keys = {"lag": 1.5, "outputs": "data", "first": 4}
    found = enkbf.run_filter(cells.model(), data, particles=40, settings=settings(3.0), **keys)
    means, variances = np.hstack([smoothed(cells, k, 3) for k in range(1, 18)])
    errors = [np.std(one[1:18, -1] - means) for one in (found.smoothed_mean, found.mean)]
    assert errors[0] < 0.6 * errors[1]
    assert_allclose(found.smoothed_variance[1:18, -1], variances, rtol=0.6)


def test_points_and_an_online_filter_give_what_snapshots_do():
    model, rows, expected = FEW.model(), FEW.twin(1)[0][:4], run(inflation=0.0)
    own = {"first": 3, "particles": 16, "settings": settings(3.0, inflation=0.0)}
    table = enkbf.Points(
        TIMES[:4].repeat(24), rows.ravel(), 0.25, np.tile(np.arange(24), 4), start=0
    )
    assert_allclose(enkbf.run_filter(model, table, **own).mean[-1], expected.mean[-1], atol=1e-10)
    online = enkbf.OnlineFilter(model, **own)
    for time, row in zip(TIMES, rows, strict=False):
        online.observe(time, snapshot=row)
    assert_allclose(online.estimate().mean, expected.mean[-1], atol=1e-10)


def test_units_and_a_known_parameter_change_nothing():
    scale = np.append(np.ones(24), 1e-9)
    A = sparse.diags_array(scale) @ FEW.model().A @ sparse.diags_array(1 / scale)
    assert_allclose(run(varied(A=A, P0_sqrt=scale)).mean / scale, run().mean, atol=1e-8)
    known = varied(P0_sqrt=np.append(np.ones(24), 0.0), m0=0.7)
    assert_allclose(run(known).mean[:, -1], 0.7)


def test_a_prior_keeps_its_true_correlations():
    P0 = np.eye(25) + 1 - np.diag(np.arange(25) == 24)  # Each cell starts about the parameter.
    model, data = varied(P0=P0, P0_sqrt=None), enkbf.Observations([0.0], snapshot=np.ones((1, 24)))
    plan = {
        "first": 3,
        "particles": 200,
        "horizon": 0.125,
        "settings": settings(1.0, inflation=0.0),
    }
    found = enkbf.run_filter(model, data, **plan)
    assert_allclose(found.variance[-1, -1], 1 / (1 + 24 / 1.25), rtol=0.3)


def driven():
    A = FEW.model().A.tolil()
    A[24, :24], A[24, 24] = 1 / 48, -1.0
    return varied(A=A.tocsr())


def sharing_noise():
    return varied(R1_sqrt=np.eye(25) + 0.1)


def test_what_cannot_be_tracked_is_regressed():
    for model in driven(), sharing_noise(), varied(bounds=(-1.0, None)):
        assert_array_equal(run(model).mean, run(model, parameters="regressed").mean)
    for model in varied(), varied(bounds=(np.append(np.full(24, -np.inf), 0.0), None)):
        assert_array_equal(run(model).mean, run(model, parameters="tracked").mean)


@pytest.mark.parametrize(("build", "cause"), [(driven, "depends on"), (sharing_noise, "R1 links")])
def test_tracking_is_refused_with_its_cause(build, cause):
    with pytest.raises(enkbf.InputError, match=f'"tracked", but .*{cause}'):
        run(build(), parameters="tracked")


def continuous(**keys):
    model, plan = FEW.model(), {"first": 3, "particles": 16, "horizon": 0.25}
    enkbf.run_filter(
        model, enkbf.Twin(model, 1), settings=settings(3.0, inflation=0.0, **keys), **plan
    )


def online(kind, **keys):
    own = settings(3.0, inflation=0.0, **keys)
    running = enkbf.OnlineFilter(FEW.model(), first=3, particles=16, settings=own)
    running.observe(0.25, **{kind: np.ones(24)})


def test_an_online_filter_on_snapshots_has_no_doubts():
    with warnings.catch_warnings(action="error"):
        online("snapshot")


def in_a_hierarchy(**keys):
    run(enkbf.Hierarchy([FEW.model(), FEW.model()]), 1, [16, 4], **keys)


def alone(size=16, further=0, **keys):
    space, x = FEW.model().space, np.random.default_rng(0).normal(size=(25, size))
    readings = enkbf.Points([0.0], [1.0], 1.0, [3.0])
    enkbf.analyse(x, readings, space, settings(3.0, **keys), further=[(x, space)] * further)


@pytest.mark.parametrize(
    ("way", "name"),
    [
        (continuous, "continuous data"),
        (lambda **keys: online("rate", **keys), "continuous data"),
        (in_a_hierarchy, "a Hierarchy"),
        (lambda **keys: alone(further=1, **keys), "further ensembles"),
        (lambda **keys: alone(3, **keys), "an ensemble of 3"),
        (lambda **keys: run(None, 1, [16, 3], **keys), "an ensemble of 3"),
    ],
)
def test_a_plain_treatment_is_warned_of_unless_asked_for(way, name):
    for treatment, count in ("auto", 1), ("plain", 0):
        with warnings.catch_warnings(record=True, action="always") as said:
            way(parameters=treatment)
        found = [str(one.message) for one in said if "no position" in str(one.message)]
        assert len(found) == count and all(name in text for text in found)


@pytest.mark.parametrize("way", [continuous, in_a_hierarchy, alone])
def test_tracking_is_refused_where_it_cannot_be_had(way):
    with pytest.raises(enkbf.InputError, match='parameters = "tracked"'):
        way(parameters="tracked")
