"""Each benchmark's results as Markdown tables."""

import itertools
from collections.abc import Iterable, Sequence


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def groups(rows: list[dict], *keys: str) -> Iterable[tuple[tuple, list[dict]]]:
    for key, group in itertools.groupby(rows, lambda row: tuple(row[name] for name in keys)):
        yield key, list(group)


def steps(rows: list[dict]) -> dict[str, str]:
    header = ["Case", "Variant", "Floor", "Euler", "Tamed"]
    header += [f"{scheme} pair, {c}" for scheme in ("Euler", "Tamed") for c in ("plain", "quiet")]
    body = [
        [
            *key,
            f"{group[0]['floor']:.1f}",
            *(f"**{r['ours']:.2f}** / {r['numpy']:.0f}" for r in group),
        ]
        for key, group in groups(rows, "case", "variant")
    ]
    ratios = []
    for (case, variant), (euler, tamed, plain, quiet, *_) in groups(rows, "case", "variant"):
        if variant == "vanilla":
            gemms = f"{euler['ours'] / euler['gemms']:.2f}" if euler["gemms"] else ""
            extra = (
                f"{a['ours'] / b['ours'] - 1:+.0%}" for a, b in ((tamed, euler), (quiet, plain))
            )
            ratios.append([case, f"{euler['numpy'] / euler['ours']:.1f}", gemms, *extra])
    columns = ["Vanilla, Euler", "Times faster than NumPy", "Times its GEMMs", "`tamed`", "`quiet`"]
    return {"step ratios": table(columns, ratios), "steps": table(header, body)}


def peer(rows: list[dict]) -> dict[str, str]:
    def figures(row: dict) -> list[str]:
        if "failure" in row:
            return [row["failure"], "", ""]
        errors = (f"{row[key]:.3f}" for key in ("error_truth", "error_exact"))
        return [f"{1e3 * row['seconds_per_step']:,.1f}", *errors]

    header = ["d", "Steps", "Filter", "Code", "ms per step", "From truth", "From exact"]
    body = [[f"{r['dim']:,}", r["steps"], r["filter"], r["code"], *figures(r)] for r in rows]
    return {"peer": table(header, body)}


def scaling(results: dict[str, list[dict]]) -> dict[str, str]:
    parts = ("compute", "communication", "waiting", "output")
    timings = [
        [
            r["what"],
            r["kind"],
            r["ranks"],
            f"{r['seconds']:.3g}",
            f"{r['alone'] / r['seconds']:.2f}",
        ]
        + [f"{r[part] / r['seconds']:.0%}" for part in parts]
        for r in results["timings"]
    ]
    header = ["What", "Scaling", "Ranks", "Seconds", "One rank / this", *parts]
    others = {name: rows for name, rows in results.items() if name != "timings"}
    return {"scaling": table(header, timings), **tables(others)}


def large(results: dict[str, list[dict]]) -> dict[str, str]:
    def usage(row: dict) -> list[str]:
        return [f"{row['seconds']:.1f}", f"{row['peak_bytes'] / 1e6:,.0f}"]

    accuracy = [[r["job"], *usage(r), f"{r['distance']:.2f}"] for r in results["accuracy"]]
    growth = [
        [f"{r['dim']:,}", r["steps"], *usage(r), f"{r['ensemble_bytes'] / 1e6:,.0f}"]
        for r in results["growth"]
    ]
    start_up = [[f"{r['dim']:,}", f"{r['seconds']:.2f}"] for r in results["start_up"]]
    return {
        "whole runs": table(["Job", "Seconds", "Peak MB per rank", "Distance"], accuracy),
        "growth": table(["d", "Steps", "Seconds", "Peak MB", "One ensemble, MB"], growth),
        "start-up": table(["d", "Seconds to the first step"], start_up),
    }


def records(rows: list[dict]) -> str:
    """A table with a column for each key."""
    cells = ([_figure(v) if isinstance(v, float) else v for v in row.values()] for row in rows)
    return table([key[0].upper() + key[1:] for key in rows[0]], cells)


def tables(results: dict[str, list[dict]]) -> dict[str, str]:
    """For a benchmark whose results are records under their titles."""
    return {title: records(rows) for title, rows in results.items()}


def stiff(results: dict[str, list[dict]]) -> dict[str, str]:
    return tables({f"stiff {name}": rows for name, rows in results.items()})


def _figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}" if value < 1e6 else f"{value:,.0f}"


def hierarchy(results: dict[str, list[dict]]) -> dict[str, str]:
    return tables({title: rows for title, rows in results.items() if title != "runs"})


def warnings(results: dict[str, list[dict]]) -> dict[str, str]:
    return tables({"warnings": results["warnings"]})
