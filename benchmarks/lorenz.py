"""Lorenz-96 beside DAPPER's LETKF, and at 100,000 states: `python -m benchmarks.lorenz`."""

import click
import numpy as np

import hpc_enkbf as enkbf

from .peer import peer_python, run_dapper, twin_data

LEVEL, SIZE, RADIUS, HORIZON, SPIN_UP = 8, 20, 14.6, 30, 5
SETTINGS = enkbf.FilterSettings(localization=enkbf.Localization("gaspari-cohn", RADIUS))
PLAN = {"first": LEVEL, "particles": SIZE, "settings": SETTINGS}


def score(mean: np.ndarray, truth: np.ndarray) -> float:
    """The time average of the RMS error, from rows evenly spaced after time 0 up to the horizon."""
    errors = np.sqrt(np.mean((mean - truth) ** 2, axis=1))
    return float(errors[len(errors) * SPIN_UP // HORIZON :].mean())


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(["small", "large"]))
def main(parts: tuple[str, ...]) -> None:
    if "small" in (parts or ["small"]):
        model = enkbf.lorenz96(40)
        data, fields = twin_data(model, LEVEL, HORIZON * 2**LEVEL)
        ours = enkbf.run_filter(model, data, output_every=2.0**-LEVEL, **PLAN).mean[1:]
        print(f"40 states, ours: {score(ours, fields['truth'][1:]):.3f}", flush=True)
        theirs = run_dapper(peer_python("dapper"), fields, SIZE, RADIUS, time_limit=900)
        print(f"40 states, DAPPER: {score(theirs['mean'], fields['truth'][1:]):.3f}", flush=True)
    if "large" in (parts or ["large"]):
        span = {"horizon": HORIZON, "output_every": 0.5}
        found = enkbf.run_filter(enkbf.lorenz96(100_000), seed=1, **span, **PLAN)
        print(f"100,000 states, ours: {score(found.mean[1:], found.truth[1:]):.3f}")


if __name__ == "__main__":
    main()
