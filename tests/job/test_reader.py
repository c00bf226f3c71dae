"""Reading job files."""

import json

import pytest
from checks import SEEDED
from hypothesis import given, settings
from hypothesis import strategies as st
from runs import ROOT

from hpc_enkbf import FilterSettings, InputError
from hpc_enkbf.job import Job, open_job, read_job
from hpc_enkbf.job.messages import _kinds, _tables
from hpc_enkbf.job.reader import read_any_job
from hpc_enkbf.parallel import Comm, nodes

JOB = """\
seed = 7 # résumé
[model]
kind = "advection-diffusion"
dim = 12
[time]
horizon = 1
[filter]
[levels]
first = 3
particles = [8, 4]
[output]
path = "result.h5"
"""


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return read_job(tmp_path / "job.toml")

    return read


@pytest.mark.parametrize("path", sorted(ROOT.glob("jobs/**/*.toml")), ids=str)
def test_shipped_jobs_are_valid(path):
    job = read_any_job(path)
    assert job.output.path.endswith(".h5") if isinstance(job, Job) else job.output.folder


def test_defaults_and_paths_are_resolved(read, tmp_path):
    read(JOB.replace("dim = 12", "shape = [3, 4]\nobserve_every = 2"))
    with open_job(tmp_path / "job.toml", Comm(), nodes(Comm())) as spec:
        assert (spec.problem.model.dim, spec.problem.model.obs_dim) == (12, 4)
        assert spec.problem.settings == FilterSettings(integrator="euler")
        assert spec.plan.replicas == (1, 1)
        assert spec.problem.clock(spec.plan).steps == 8
        assert spec.output == tmp_path.resolve() / "result.h5"
        assert spec.job["twin"] == {"seed": 7, "integrator": "auto"}


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_files_saved_on_other_systems(read, encoding, newline):
    assert read("\ufeff" + JOB.replace("\n", newline), encoding) == read(JOB)


def test_a_code_page_is_not_guessed(read):
    with pytest.raises(InputError, match=r"line 1.*Save the file as UTF-8"):
        read(JOB, "cp1252")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizn", "unknown key time.horizn. Did you mean horizon?"),
        ("[levels]", "[level]", "unknown key level. Did you mean levels?"),
        ("dim = 12", "dim = 12\ndampng = 1", "model.dampng. Did you mean damping?"),
        ("[filter]", '[filter]\ncoupling = "plain"', "It belongs in [levels]."),
        ("[filter]", "[filter.localization]\nradios = 1", "Did you mean radius?"),
        ("[filter]", "[filter.localization]", "filter.localization.radius is missing"),
        (
            "[filter]",
            '[filter]\nvariant = "x"',
            'is "x"; expected "deterministic", "vanilla", "transport" or "exact"',
        ),
        ("[filter]", '[twin]\n[observations]\npath = "a"', "both [observations] and [twin]"),
        ("advection-diffusion", "ou_blocks", "Did you mean ou-blocks?"),
        ('kind = "advection-diffusion"', "", "model.kind is missing"),
        ("dim = 12", "", "model.dim is missing"),
        ("dim = 12", "dim = 1e5", "model.dim is 100000.0; expected a whole number"),
        ("dim = 12", "dim = 12\nshape = [3, 5]", "model.dim is 12; expected 15"),
        ("horizon = 1", "horizon = -1", "time.horizon is -1; expected a value greater than 0"),
        ("horizon = 1", "horizon = nan", "expected a finite number"),
        ("horizon = 1", 'horizon = "1"', "expected a number, without quotes"),
        ("horizon = 1", "horizon = 1,5", "`horizon = 1,5`. Write numbers with a decimal point"),
        ("[8, 4]", "8", "levels.particles is 8; expected a list"),
        ("[8, 4]", "[8, 1]", "levels.particles[1] is 1"),
        ("[8, 4]", "[8, 4]\nreplicas = [2]", "levels.replicas is [2]; expected 2 entries"),
        ("[8, 4]", "[8, 4]\nreplicas = 0", "levels.replicas is 0"),
        ('"result.h5"', r'"C:\data\result.h5"', "single quotes"),
        ('[output]\npath = "result.h5"', "", "output is missing. Add it: an [output] table"),
    ],
)
def test_mistakes_are_named(read, old, new, message):
    with pytest.raises(InputError) as caught:
        read(JOB.replace(old, new))
    assert message in str(caught.value)


KEYS = st.sampled_from(sorted({key for _, table in _tables(Job) for key in table.model_fields}))
SCALARS = st.one_of(st.booleans(), st.integers(), st.floats(), st.text(max_size=5))
VALUES = st.recursive(SCALARS, lambda inner: st.lists(inner, max_size=3), max_leaves=5)


@SEEDED
@given(
    st.integers(0, 2**63 - 1),
    st.floats(1e-300, 1e300),
    st.lists(st.integers(2, 10**6), min_size=1, max_size=5),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["\n", "\r\n", " \t\r\n\r\n"]),
)
def test_any_valid_job_reads_back(read, seed, horizon, particles, encoding, newline):
    text = JOB.replace("seed = 7", f"seed = {seed}").replace(
        "horizon = 1", f"horizon = {horizon!r}"
    )
    job = read(text.replace("[8, 4]", str(particles)).replace("\n", newline), encoding)
    assert (job.seed, job.time.horizon, job.levels.particles) == (seed, horizon, particles)


@settings(SEEDED, max_examples=400)
@given(st.integers(0, 11), st.booleans(), KEYS, VALUES, st.sampled_from(_kinds()))
def test_any_key_and_value_anywhere_is_read_or_refused(read, at, replace, key, value, kind):
    lines = JOB.replace("advection-diffusion", kind).splitlines()
    lines[at : at + replace] = [f"{key} = {json.dumps(value).lower().replace('infinity', 'inf')}"]
    try:
        assert read("\n".join(lines)).time.horizon > 0
    except InputError as error:
        assert "job.toml" in str(error) and "None" not in str(error)
