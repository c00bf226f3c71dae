"""What a run will do, as `enkbf check` prints it."""

import math
from collections.abc import Sequence

from hpc_enkbf.multilevel import Forecast
from hpc_enkbf.run.preflight import result_bytes
from hpc_enkbf.run.spec import RunSpec
from hpc_enkbf.run.text import format_bytes, format_ranks, format_seconds, format_table


def outline(spec: RunSpec, expected: Forecast) -> str:
    """The problem, the terms with their ranks, and the resources they are expected to take."""
    horizon = spec.schedule.steps * math.ldexp(spec.problem.unit, -spec.plan.first)
    tables = (_problem(spec, horizon), _terms(spec, expected), _resources(spec, expected, horizon))
    return "\n\n".join(map(format_table, tables))


def _problem(spec: RunSpec, horizon: float) -> Sequence[Sequence[str]]:
    model, settings, start = spec.problem.model, spec.problem.settings, spec.problem.source.start
    local = settings.localization
    taper = f"{local.taper} taper of radius {local.radius:g}" if local else "no localization"
    return [
        ("Model", f"{model.dim:,} states, {model.obs_dim:,} observed values"),
        ("Time", f"{start:.10g} to {start + horizon:.10g}, {spec.schedule.outputs:,} outputs"),
        ("Filter", f"{settings.variant}, {settings.scheme}, {settings.coupling} coupling, {taper}"),
    ]


def _terms(spec: RunSpec, expected: Forecast) -> Sequence[Sequence[str]]:
    return [("Term", "Step", "Particles", "Replicas", "Gain", "Cost", "Ranks")] + [
        (
            f"level {term.level}" + (f" - level {term.level - 1}" if term.coupled else ""),
            f"{math.ldexp(spec.problem.unit, -term.level):.4g}",
            f"{term.particles:,}",
            str(term.replicas),
            term.gain_form,
            f"{term.share:.0%}",
            format_ranks(term.ranks),
        )
        for term in expected.terms
    ]


def _resources(spec: RunSpec, expected: Forecast, horizon: float) -> Sequence[Sequence[str]]:
    least, most = format_bytes(min(expected.memory)), format_bytes(max(expected.memory))
    per_rank = most if least == most else f"{least} to {most}"
    return [
        ("Ranks", f"{len(expected.memory):,}"),
        ("Memory", f"{per_rank} per rank, {format_bytes(sum(expected.memory))} in all"),
        ("Core time", f"roughly {format_seconds(expected.core_seconds * horizon)}"),
        ("Result", f"{spec.output}, at least {format_bytes(result_bytes(spec))}"),
    ]
