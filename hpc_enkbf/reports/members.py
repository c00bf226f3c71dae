"""What the pilot of a hierarchy found, as `enkbf check --pilot` prints it."""

import math

from hpc_enkbf.core import format_table
from hpc_enkbf.planning.members import Advice


def describe_advice(advice: Advice) -> str:
    """The levels, the trials, and what to run."""
    levels = [("Level", "Seconds for a member and a unit of time", "Cost", "Drift")]
    for k, (seconds, drift) in enumerate(zip(advice.seconds, advice.drifts, strict=True)):
        strays = "" if drift is None else f"{drift:.0%}" if math.isfinite(drift) else "blew up"
        levels.append((str(k), f"{seconds:.3g}", f"{seconds / advice.seconds[-1]:.3g}", strays))
    top = max(trial.score for trial in advice.trials)
    trials = [("Trial", "Cost", "Seconds", "Log-likelihood, less the best")]
    for trial in advice.trials:
        score = "blew up" if trial.scores is None else f"{trial.score - top:.1f}"
        cost = f"{advice.cost(trial.members):.3g}"
        trials.append((str(list(trial.members)), cost, f"{trial.seconds:.2g}", score))
    legend = (
        "Cost is in members of the finest model. Drift is how far a level strays from the finest\n"
        "between analyses, as a share of what that moves. The trials filter the first "
        f"{advice.span:g} units of time."
    )
    return "\n\n".join([format_table(levels), format_table(trials), legend, _verdict(advice)])


def _verdict(advice: Advice) -> str:
    if (best := advice.best) is None:
        return "Every trial within the budget blew up. Shorten `steps`, or raise levels.budget."
    scores = {trial.score for trial in advice.trials}
    if len(advice.trials) > 1 and len(scores) == 1:
        return "The trials met no readings after settling, so they recommend nothing."
    lines = [f"Level {k} is not worth running." for k, n in enumerate(best.members) if not n]
    kept = [count for count in best.members if count]
    opening = f"For a budget of {advice.budget:.3g}"
    how = "run the finest model alone, with" if len(kept) == 1 else "leave it out and set"
    return "\n".join([*lines, f"{opening}, {how if lines else 'set'} particles = {kept}."])
