"""Write the model of `global-100k.toml`: a damped tracer that drifts east, with smooth noise."""

import sys
from pathlib import Path

import numpy as np
from scipy import sparse

import hpc_enkbf as enkbf


def write(path: Path, rows: int = 224) -> None:
    """The grid has `rows` latitudes, and twice as many longitudes."""
    cell = 180 / rows
    latitude, longitude = (np.indices((rows, 2 * rows)).reshape(2, -1) + 0.5) * cell
    coords = np.column_stack([longitude, latitude - 90])
    identity = sparse.eye_array(len(coords), format="csr")
    west = identity[np.roll(np.arange(len(coords)).reshape(rows, -1), 1, axis=1).ravel()]

    # Noise comes from evenly spread sources, each of which reaches about six cells.
    turns = np.arange(len(coords) // 8) + 0.5
    sources = np.column_stack(
        [turns * 137.507764 % 360, np.degrees(np.arcsin(2 * turns / len(turns) - 1))]
    )
    sphere = {"state_coords": coords, "metric": "sphere"}
    bare = enkbf.Model(A=0, R1=0, m0=0, P0=0, **sphere)
    bumps = enkbf.Localization("gaspari-cohn", 670 * cell).between(coords, sources, bare)
    root = sparse.diags_array(1 / np.sqrt((bumps * bumps).sum(axis=1))) @ bumps
    A = 4 * (west - identity) - 0.25 * identity
    enkbf.write_model(path, A=A, R1_sqrt=root, m0=0.0, P0_sqrt=root, **sphere)


if __name__ == "__main__":
    write(Path(__file__).with_name("global-tracer.h5"), *map(int, sys.argv[1:]))
