"""What a run will do, as `enkbf check` prints it."""

import math
from collections.abc import Sequence

from hpc_enkbf.multilevel import Goal, Projection
from hpc_enkbf.multilevel.planner import pilot_shape
from hpc_enkbf.multilevel.projection import worthwhile_ranks
from hpc_enkbf.multilevel.start import candidates
from hpc_enkbf.run.preflight import result_bytes
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.text import format_bytes, format_ranks, format_seconds, format_table

LOCALIZATION_CAVEAT = "The tolerance leaves out the error that localization itself adds."


def outline(spec: RunSpec, expected: Projection) -> str:
    """The problem, the terms with their ranks, and the resources they are expected to take."""
    tables = (
        [*_problem(spec), ("Integrator", spec.problem.integrator), *_promise(spec)],
        _terms(spec, expected),
        _resources(spec, expected),
    )
    return "\n\n".join(map(format_table, tables))


def outline_pilot(spec: RunSpec, goal: Goal) -> str:
    """The problem and the pilot, for a tolerance that has no plan yet."""
    likely = candidates(spec.problem, goal.lowest)[0]
    level, particles, replicas = pilot_shape(likely, goal)
    rows = [
        ("Tolerance", f"{goal.tolerance:g}, the RMS error per component of the final mean"),
        ("Pilot", f"{replicas} replicas of {particles} particles, from level {level - 1} up"),
        ("Integrator", f"{likely.integrator}, at first"),
        ("Gain", spec.problem.form(particles).value),
        ("Plan", "chosen after the pilot; `enkbf check JOB --pilot` runs it and prints the plan"),
    ]
    return format_table(_problem(spec) + rows + _caveat(spec))


def _problem(spec: RunSpec) -> list[tuple[str, ...]]:
    model, settings, start = spec.problem.model, spec.problem.settings, spec.problem.source.start
    local = settings.localization
    taper = f"{local.taper} taper of radius {local.radius:g}" if local else "no localization"
    if settings.inflation:
        taper += ", inflation " + (
            "auto" if settings.inflation == "auto" else f"at rate {settings.inflation:g}"
        )
    taper += f", gate at {settings.gate:g} sd" if settings.gate else ""
    times = f"{start:.10g} to {start + spec.horizon:.10g}, {spec.outputs.count + 1:,} outputs"
    if spec.outputs.has_forecast:
        times += f"; a forecast from {start + spec.outputs.data_end:.10g}, where the data end"
    return [
        ("Model", f"{model.dim:,} states, {model.obs_dim:,} sensor{'s' * (model.obs_dim > 1)}"),
        *(("" if k else "Data", line) for k, line in enumerate(spec.survey.lines)),
        ("Time", times),
        ("Filter", f"{settings.variant}, {settings.scheme}, {settings.coupling} coupling, {taper}"),
    ]


def _promise(spec: RunSpec) -> list[tuple[str, ...]]:
    if (planned := spec.planned) is None:
        return []
    expected = f"expecting bias {planned.bias:.2g} and Monte Carlo error {planned.spread:.2g}"
    return [("Tolerance", f"{planned.tolerance:g}, {expected}"), *_caveat(spec)]


def _caveat(spec: RunSpec) -> list[tuple[str, ...]]:
    return [("", LOCALIZATION_CAVEAT)] if spec.problem.settings.localization else []


def _terms(spec: RunSpec, expected: Projection) -> Sequence[Sequence[str]]:
    step = spec.problem.steps(spec.plan)[0]
    return [("Term", "Step", "Particles", "Replicas", "Gain", "Cost", "Shards", "On ranks")] + [
        (
            f"level {term.level}" + (f" - level {term.level - 1}" if term.coupled else ""),
            f"{math.ldexp(step, spec.plan.first - term.level):.4g}",
            f"{term.particles:,}",
            str(term.replicas),
            term.gain_form,
            f"{term.share:.0%}",
            f"{term.particle_shards} x {expected.state_shards}",
            format_ranks(term.ranks),
        )
        for term in expected.terms
    ]


def _resources(spec: RunSpec, expected: Projection) -> Sequence[Sequence[str]]:
    least, most = format_bytes(min(expected.memory)), format_bytes(max(expected.memory))
    seconds = expected.core_seconds * spec.horizon
    per_rank = most if least == most else f"{least} to {most}"
    return [
        ("Ranks", f"{len(expected.memory):,}"),
        (
            "Layout",
            f"{expected.state_shards:,} state shard(s); a term's shards are particles x states",
        ),
        ("Memory", f"{per_rank} per rank, {format_bytes(sum(expected.memory))} in all"),
        (
            "Core time",
            f"roughly {format_seconds(seconds).replace(' h', ' core-hours')}, projected",
        ),
        (
            "Wall time",
            f"roughly {format_seconds(expected.wall_seconds * spec.horizon)} after set-up, at "
            f"{expected.efficiency:.0%} efficiency, projected",
        ),
        (
            "Worthwhile",
            f"up to {worthwhile_ranks(spec.problem, spec.plan):,} rank(s), for 50% efficiency",
        ),
        ("Result", f"{spec.output}, at least {format_bytes(result_bytes(spec))}"),
    ]
