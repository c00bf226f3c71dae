"""Pixels for points of any layout, so that a map needs no cells and has no seam."""

import numpy as np
from scipy.spatial import KDTree

from hpc_enkbf.core import Floats, Ints

_PIXELS = 900, 500
"""The most along each axis."""


def unwrapped(longitude: Floats) -> Floats:
    """The same meridians, in one piece if a region straddles the seam of their convention."""
    lines = np.unique(longitude)
    gaps = np.diff(lines)
    if not len(gaps) or gaps.max() <= max(10.0, 360 - np.ptp(lines), 3 * np.median(gaps)):
        return longitude
    return np.where(longitude <= lines[gaps.argmax()], longitude + 360, longitude)


def nearest_points(x: Floats, y: Floats, sphere: bool) -> tuple[Floats, Floats, Ints]:
    """The pixels' two axes, and the point that each shows, or -1 if it lies in a hole.

    A pixel shows the nearest point, if that is within the points' own spacing there, or a little
    further with points on all sides, as in a long cell.
    """

    def placed(x: Floats, y: Floats) -> Floats:
        if not sphere:
            return np.column_stack([x, y])
        x, y = np.radians(x), np.radians(y)
        return np.column_stack([np.cos(y) * np.cos(x), np.cos(y) * np.sin(x), np.sin(y)])

    points, numbers = np.unique(placed(x, y), axis=0, return_index=True)
    counts = np.clip(4 * int(len(points) ** 0.5), 150, _PIXELS)
    xs, ys = (np.linspace(v.min(), v.max(), n) for v, n in zip((x, y), counts, strict=True))
    tree, pixels = KDTree(points), placed(*(one.ravel() for one in np.meshgrid(xs, ys)))
    distance, near = tree.query(pixels, 4)
    used, where = np.unique(near, return_inverse=True)
    spacing = np.median(tree.query(points[used], [5])[0][:, 0][where.reshape(near.shape)], axis=1)
    lopsided = np.linalg.norm(points[near].mean(axis=1) - pixels, axis=1) / distance.mean(axis=1)
    shown = distance[:, 0] < spacing * np.where(lopsided < 0.5, 1.5, 0.75)
    return xs, ys, np.where(shown, numbers[near[:, 0]], -1).reshape(len(ys), len(xs))
