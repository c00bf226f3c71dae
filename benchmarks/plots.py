"""Each benchmark's results as a figure."""

from matplotlib.figure import Figure

from .report import groups


def steps(rows: list[dict]) -> Figure:
    rows = [
        r for r in rows if (r["variant"], r["scheme"], r["coupling"]) == ("vanilla", "euler", None)
    ]
    figure = Figure((8, 4.5), layout="constrained")
    axes = figure.subplots()
    for k, (key, label) in enumerate(
        {"numpy": "NumPy/SciPy", "ours": "ours", "floor": "floor"}.items()
    ):
        places = [n + 0.27 * (k - 1) for n in range(len(rows))]
        axes.bar_label(axes.barh(places, [r[key] for r in rows], 0.27, label=label), fmt=" %.1f")
    axes.set_yticks(range(len(rows)), [r["case"] for r in rows])
    axes.set(xlabel="ns per particle-component-step (vanilla, Euler, one core)")
    axes.invert_yaxis()
    axes.margins(x=0.1)
    figure.legend(loc="outside upper center", ncols=3)
    return figure


def peer(rows: list[dict]) -> Figure:
    figure = Figure((7, 4.5), layout="constrained")
    axes = figure.subplots()
    timed = sorted((r for r in rows if "failure" not in r), key=lambda r: (r["filter"], r["code"]))
    for (kind, code), curve in groups(timed, "filter", "code"):
        points = zip(*((r["dim"], r["seconds_per_step"]) for r in curve), strict=True)
        axes.loglog(*points, "o-" if kind == "local" else "x--", label=f"{code} ({kind})")
    axes.set(xlabel="states", ylabel="seconds per step")
    axes.legend(fontsize=8)
    return figure


def scaling(results: dict[str, list[dict]]) -> Figure:
    figure = Figure((8, 4.5), layout="constrained")
    measured = figure.subplots()
    rows = results["timings"]
    names, left = [f"{r['what']}, {r['kind']}, {r['ranks']} ranks" for r in rows], [0.0] * len(rows)
    for part in ("compute", "communication", "waiting", "output"):
        widths = [r[part] / r["alone"] for r in rows]
        measured.barh(names, widths, left=left, label=part)
        left = [a + b for a, b in zip(left, widths, strict=True)]
    measured.set(xlabel="time / time on one rank")
    measured.invert_yaxis()
    measured.legend(fontsize=8)
    return figure


def hierarchy(results: dict[str, list[dict]]) -> Figure:
    figure = Figure((9, 3.8), layout="constrained")
    panels = groups(results["runs"], "case")
    for axes, ((case,), rows) in zip(figure.subplots(1, 2), panels, strict=True):
        for (kind,), own in groups(rows, "kind"):
            best = [min(one, key=lambda r: r["error"]) for _, one in groups(own, "members")]
            points = [(r["cost"], r["error"]) for r in best if r["error"] < 1.2]
            style = {"color": "C3", "marker": "o"} if kind == "hierarchy" else {"marker": "s"}
            axes.plot(*zip(*sorted(points), strict=True), label=kind, markersize=5, **style)
        axes.set(title=case, xscale="log", xlabel="cost, in runs of the finest model")
        axes.set(ylabel="RMS error", ylim=(0, None))
        axes.set_xticks([1, 2, 4, 8, 16, 32], ["1", "2", "4", "8", "16", "32"])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
        axes.legend(fontsize=9, loc="lower left")
    return figure
