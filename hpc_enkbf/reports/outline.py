"""What a run will do, as `enkbf check` prints it."""

import math
from collections.abc import Sequence

from hpc_enkbf.core import format_bytes, format_ranks, format_seconds, format_table
from hpc_enkbf.estimators import Projection
from hpc_enkbf.planning import Goal, Planned
from hpc_enkbf.planning.goal import TARGETS
from hpc_enkbf.planning.planner import pilot_shape
from hpc_enkbf.planning.start import candidates
from hpc_enkbf.planning.tapers import first_guess
from hpc_enkbf.run.preflight import result_bytes
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.space import Localization


def outline(spec: RunSpec, expected: Projection) -> str:
    """The problem, the terms with their ranks, and the resources they are expected to take."""
    rows = [
        *_problem(spec),
        ("Integrator", spec.problem.integrator),
        *[("Analysis", spec.analysis)] * bool(spec.analysis),
    ]
    rows += promise(spec.planned, bool(spec.planned.localization)) if spec.planned else []
    levels = _models if spec.problem.hierarchy else _terms
    tables = rows, levels(spec, expected), _resources(spec, expected)
    return "\n\n".join(map(format_table, tables))


def outline_pilot(spec: RunSpec, goal: Goal) -> str:
    """The problem and the pilot, for a tolerance that has no plan yet."""
    problem = spec.problem
    if problem.settings.localization == "auto":
        problem = problem.changed(localization=first_guess(problem))
    likely = candidates(problem, goal.lowest)[0]
    level, particles, replicas = pilot_shape(likely, goal)
    rows = [
        ("Tolerance", f"{goal.tolerance:g}, {TARGETS[goal.on]}"),
        ("Pilot", f"up to {replicas} replicas of {particles} particles, from level {level - 1} up"),
        ("Integrator", f"{likely.integrator}, at first"),
        ("Gain", likely.method.form(particles)),
        ("Plan", "chosen after the pilot; `enkbf check JOB --pilot` runs it and prints the plan"),
    ]
    return format_table(_problem(spec) + rows)


def _problem(spec: RunSpec) -> list[tuple[str, ...]]:
    model, settings, start = spec.problem.model, spec.problem.settings, spec.problem.source.start
    taper = "one gain for all levels" if spec.problem.hierarchy else _taper(settings.taper)
    taper = "a taper to be chosen" if settings.localization == "auto" else taper
    taper += ", centred noise" * bool(settings.centred)
    if settings.inflation:
        rate = "auto" if settings.inflation == "auto" else f"at rate {settings.inflation:g}"
        taper += f", inflation {rate}"
    taper += f", gate at {settings.gate:g} sd" if settings.gate else ""
    method = f"{settings.variant}, {settings.scheme}, {settings.coupling} coupling"
    if hierarchy := spec.problem.hierarchy:
        method = f"{settings.variant}, weights {list(hierarchy.weights or ()) or 'auto'}"
    times = f"{start:.10g} to {start + spec.horizon:.10g}, {spec.outputs.count + 1:,} outputs"
    if spec.outputs.has_forecast:
        times += f"; a forecast from {start + spec.outputs.data_end:.10g}, where the data end"
    return [
        ("Model", f"{model.dim:,} states, {model.obs_dim:,} sensor{'s' * (model.obs_dim > 1)}"),
        *(("" if k else "Data", line) for k, line in enumerate(spec.survey.lines)),
        ("Time", times),
        ("Filter", f"{method}, {taper}" if spec.estimator.has_levels else settings.variant),
    ]


def _taper(local: Localization | None) -> str:
    return f"{local.taper} taper of radius {local.radius:g}" if local else "no localization"


def _models(spec: RunSpec, expected: Projection) -> Sequence[Sequence[str]]:
    models = spec.problem.hierarchy.models
    settings = spec.problem.settings.by_level(len(models))
    return [("Level", "States", "Step", "Members", "Replicas", "Taper", "Cost", "On ranks")] + [
        (
            str(k),
            f"{models[k].dim:,}",
            f"{term.step:.4g}" if term.step else "fixed",
            f"{term.particles:,}",
            str(term.replicas),
            f"{local.taper} {local.radius:g}" if (local := settings[k].taper) else "none",
            f"{term.share:.0%}",
            format_ranks(term.ranks),
        )
        for k, term in enumerate(expected.terms)
    ]


def promise(planned: Planned, localized: bool) -> list[tuple[str, str]]:
    """What the pilot expects of its plan."""
    expected = f"expecting bias {planned.bias:.2g} and Monte Carlo error {planned.spread:.2g}"
    rows = [("Tolerance", f"{planned.tolerance:g} on {TARGETS[planned.on]}"), ("", expected)]
    error, taper = planned.localization_error, planned.localization
    if planned.chosen and taper:
        share = f"including {error:.2g} from the {taper.taper} taper of radius {taper.radius:g}"
        rows.append(("", share))
    elif localized and not planned.chosen:
        size = "not measured" if error is None else f"about {error:.2g}"
        if error is not None and error < planned.localization_noise:
            size = f"below {math.hypot(error, planned.localization_noise):.2g}"
        rows.append(("", f"it leaves out the error that localization itself adds, which is {size}"))
    if planned.exact_seconds is not None:
        time = format_seconds(planned.exact_seconds)
        hint = f'the exact filter is cheaper, at roughly {time}: set filter.variant = "exact"'
        rows.append(("", hint))
    return rows


def _terms(spec: RunSpec, expected: Projection) -> Sequence[Sequence[str]]:
    return [("Term", "Step", "Particles", "Replicas", "Gain", "Cost", "Shards", "On ranks")] + [
        (
            f"level {term.level}" + (f" - level {term.level - 1}" if term.coupled else ""),
            f"{math.ldexp(expected.step, spec.plan.first - term.level):.4g}",
            f"{term.particles:,}",
            str(term.replicas),
            term.gain_form,
            f"{term.share:.0%}",
            f"{term.particle_shards} x {expected.state_shards}",
            format_ranks(term.ranks),
        )
        for term in expected.terms
    ]


def _smoother(spec: RunSpec, expected: Projection) -> list[tuple[str, str]]:
    if (lag := spec.problem.report.lag) is None:
        return []
    plain = spec.estimator.project(spec.problem.unlagged(), spec.plan, len(expected.memory))
    added = format_bytes(max(0, sum(expected.memory) - sum(plain.memory)))
    held = f"up to {spec.problem.lagged_outputs:,} earlier output(s)"
    return [("Smoother", f"a lag of {lag:.10g} holds {held}, in {added} of that memory")]


def _resources(spec: RunSpec, expected: Projection) -> Sequence[Sequence[str]]:
    least, most = format_bytes(min(expected.memory)), format_bytes(max(expected.memory))
    seconds = expected.core_seconds * spec.horizon
    ranks = spec.estimator.worthwhile_ranks(spec.problem, spec.plan)
    per_rank = most if least == most else f"{least} to {most}"
    total = f"{format_bytes(sum(expected.memory) + expected.shared)} in all"
    if expected.shared:
        total = f"{format_bytes(expected.shared)} shared on each machine, {total} on one"
    layout = f"{expected.state_shards:,} state shard(s); a term's shards are particles x states"
    if spec.problem.hierarchy:
        layout = "members shared out by cost, which is counted as states x steps"
    core = format_seconds(seconds).replace(" h", " core-hours")
    wall = f"roughly {format_seconds(expected.wall_seconds * spec.horizon)} after set-up"
    return [
        ("Ranks", f"{len(expected.memory):,}"),
        ("Layout", layout),
        ("Memory", f"{per_rank} per rank, {total}"),
        *_smoother(spec, expected),
        ("Core time", f"roughly {core}, projected"),
        ("Wall time", f"{wall}, at {expected.efficiency:.0%} efficiency, projected"),
        ("Worthwhile", f"up to {ranks:,} rank(s), for 50% efficiency"),
        ("Result", f"{spec.output}, at least {format_bytes(result_bytes(spec))}"),
    ]
