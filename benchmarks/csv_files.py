"""Reading a CSV file of 50 MB, beside pandas, each in a fresh process."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

_TIMED = """
import json, re, sys, time
import pandas as pd
from hpc_enkbf import read_observations
import hpc_enkbf.io.text.observations
def size(name):
    return int(re.search(name + r":\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1000
path, before, started = sys.argv[1], size("VmRSS"), time.perf_counter()
{}
print(json.dumps([time.perf_counter() - started, size("VmHWM") - before, size("VmHWM")]))
"""


def _tables() -> dict[str, tuple[pd.DataFrame, str, str]]:
    """Each with its keys, and what a user of pandas would write."""
    rng = np.random.default_rng(0)
    dates = pd.date_range("2000-01-01", periods=1_500_000, freq="min")
    wide = pd.DataFrame(rng.normal(10, 3, (64_000, 100)).round(4)).add_prefix("s")
    gaps = (
        wide.iloc[:, :2].sample(len(dates), replace=True).mask(rng.random((len(dates), 2)) < 0.05)
    )
    sites = np.tile([f"site{k}" for k in range(50)], 30_000)
    long = pd.DataFrame({"site": sites, "v": gaps["s0"].to_numpy()}, dates[:30_000].repeat(50))
    dated = "pd.read_csv(path, parse_dates=['time'])"
    return {
        "100 sensors": (wide, "", "pd.read_csv(path).to_numpy()"),
        "dates, 2 sensors, gaps": (gaps.set_index(dates), "time_unit='days'", dated),
        "long, 50 stations": (
            long,
            "time_unit='days', station='site'",
            f"{dated}.pivot(index='time', columns='site', values='v')",
        ),
    }


def _cost(line: str, path: Path) -> np.ndarray:
    command = [sys.executable, "-c", _TIMED.format(line), str(path)]
    return np.array(json.loads(subprocess.run(command, capture_output=True, check=True).stdout))


def measure() -> dict[str, list[dict]]:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, keys, theirs) in _tables().items():
            table.to_csv(path := Path(folder, "table.csv"), index_label="time")
            lines = f"read_observations(path, form='rate', {keys})", theirs
            ours, peer = np.median(
                [[_cost(line, path) for line in lines] for _ in range(9)], axis=0
            )
            ratios = dict(zip(("time", "added memory", "peak memory"), ours / peer, strict=True))
            rows.append(
                {"table": name, "MB": path.stat().st_size / 1e6, "seconds": ours[0]}
                | {f"{what} / pandas'": ratio for what, ratio in ratios.items()}
            )
    return {"tables": rows}
