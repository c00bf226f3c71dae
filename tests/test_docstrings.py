"""`help` explains every argument of the public names, and its examples run."""

import doctest
import inspect
import re

import pytest

import hpc_enkbf as enkbf
from hpc_enkbf.observations.options import Options

PUBLIC = {name: getattr(enkbf, name) for name in enkbf.__all__}
DOCUMENTED = [name for name in PUBLIC if not name.endswith("Error")]
RESULTS = {"Analysed", "Estimate", "Result"}
WITH_EXAMPLES = {"Model", "Observations", "Points", "FilterSettings", "Space", "OnlineFilter"}
WITH_EXAMPLES |= {"run_filter", "read_observations", "analyse"}
_TWIN = "bookmark on pieces resume set_steps"
FOR_THE_PACKAGE = {
    "Grid": "load store",
    "Localization": "between entries entries_between flat in_parts pairwise",
    "Model": "check_drift part positions stepped",
    "Observations": "limited_to on only scaled",
    "Points": "converted gathered offset offsets on pieces reading snapshot windows_until",
    "SnapshotTwin": f"{_TWIN} offset offsets",
    "Twin": _TWIN,
}
METHODS = [
    pytest.param(method, id=f"{owner}.{name}")
    for owner in DOCUMENTED
    if inspect.isclass(PUBLIC[owner])
    for name, method in inspect.getmembers(PUBLIC[owner], inspect.isroutine)
    if callable(method)
    and not name.startswith("_")
    and name not in FOR_THE_PACKAGE.get(owner, "").split()
]


def parameters(thing):
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters
    return set(found) - {"self"}


def listed(thing, section):
    """The names that a section of the docstring explains."""
    body = re.search(rf"^{section}:\n((?:    .*\n?)+)", inspect.getdoc(thing), re.MULTILINE)
    heads = re.findall(r"^    ([\w*, ]+): \S", body[1], re.MULTILINE) if body else []
    return sorted(name.lstrip("*") for head in heads if head[0] != " " for name in head.split(", "))


@pytest.mark.parametrize("name", DOCUMENTED)
def test_a_public_name_explains_each_of_its_arguments_once(name):
    expected = parameters(PUBLIC[name])
    if name == "read_observations":
        expected = (expected - {"keys"}) | parameters(Options)
    assert listed(PUBLIC[name], "Attributes" if name in RESULTS else "Args") == sorted(expected)


@pytest.mark.parametrize("method", METHODS)
def test_a_method_lists_its_arguments_or_names_them_in_its_sentence(method):
    assert inspect.getdoc(method)
    if names := listed(method, "Args"):
        assert names == sorted(parameters(method))
    else:
        assert parameters(method) <= set(re.findall(r"`(\w+)`", inspect.getdoc(method)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", sorted({*WITH_EXAMPLES, *PUBLIC}))
def test_the_examples_run(name):
    runner, report = doctest.DocTestRunner(verbose=False), []
    for example in doctest.DocTestFinder().find(PUBLIC[name], extraglobs=PUBLIC):
        runner.run(example, out=report.append)
    assert not runner.failures, "".join(report)
    assert runner.tries or name not in WITH_EXAMPLES
