"""Run benchmarks: `python -m benchmarks [NAME]..`, by default all."""

import importlib
import json
import platform
import re
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from . import plots, report

NAMES = (
    "steps",
    "peer",
    "scaling",
    "projection",
    "large",
    "memory",
    "stiff",
    "pdaf",
    "transform",
    "restarts",
    "hierarchy",
    "smoother",
    "places",
    "scores",
    "long_records",
    "csv_files",
    "point_tables",
    "cycles",
    "tapers",
    "warnings",
    "parameters",
    "rotation",
    "bounds",
)
MODULES = {"warnings": "alarms"}
"""A file of that name would hide Python's own from the scripts in this folder."""
DOCS = Path(__file__).parents[1] / "docs"


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(NAMES))
@click.option("--out", default="benchmarks/results", type=Path, help="Folder for JSON and plots.")
@click.option("--docs", is_flag=True, help="Also put the tables into the manual.")
def main(names: tuple[str, ...], out: Path, docs: bool) -> None:
    """Write each benchmark's results as JSON and a plot, and print its tables."""
    out.mkdir(parents=True, exist_ok=True)
    for name in names or NAMES:
        module = importlib.import_module(f"benchmarks.{MODULES.get(name, name)}")
        with threadpool_limits(1):
            results = module.measure()
        record = {"machine": platform.platform(), "results": results}
        (out / f"{name}.json").write_text(json.dumps(record, indent=1))
        if draw := getattr(plots, name, None):
            figure, shown = draw(results), DOCS / f"figures/{name}.png"
            for path in [out / shown.name] + [shown] * (docs and shown.exists()):
                figure.savefig(path, dpi=110)
        for title, text in getattr(report, name, report.tables)(results).items():
            click.echo(f"{title}\n\n{text}\n")
            if docs:
                slot = rf"(<!-- {title} -->\n\n)(?:(?:\|.*\n)+\n?)?"
                for page in DOCS.rglob("*.md"):
                    page.write_text(re.sub(slot, rf"\g<1>{text}\n\n", page.read_text()))


if __name__ == "__main__":
    main()
