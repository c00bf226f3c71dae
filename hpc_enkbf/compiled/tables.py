"""The plain data that the sweep kernels work on."""

from typing import NamedTuple

from ..arrays import Flags, Floats, Indices

LARGEST_TILE = 32
"""The most states, and the most sensors, in a dense tile."""


class Sparse(NamedTuple):
    """A matrix in compressed rows."""

    start: Indices
    column: Indices
    value: Floats
    paired: Flags  # for rows 2k and 2k + 1: whether the two have the same columns


class Feed(NamedTuple):
    """When to compute each group of four intermediate rows, and where to hold it.

    A sweep visits the state's rows in order. Noise and observed rows are computed just before
    their first use and dropped after their last, so for a local model they never leave the cache.
    """

    due: Indices  # entries due[i]:due[i + 1] of the next two are computed before state row i
    group: Indices
    slot: Indices  # the first of its four scratch rows


class Tiles(NamedTuple):
    """Runs of states and sensors on which A, H, F and the tapers are dense, and zero elsewhere."""

    state: Indices  # where each tile starts, and where the last ends; empty if there are no tiles
    sensor: Indices
    counting: Indices  # 0, 1, 2, ...


class Tables(NamedTuple):
    """A model and the pattern of its gain, laid out for a sweep."""

    A: Sparse
    H: Sparse
    F: Sparse  # the factor of R1; its columns are scratch rows
    noise: Feed
    cross: Sparse  # the taper on P H^T; its columns are scratch rows
    inner: Sparse  # the taper on a triangle of H P H^T, rows in feed order, columns likewise
    partner: Indices  # the sensor behind each column of `inner`
    sensors: Feed
    tiles: Tiles


class Batch(NamedTuple):
    """A rank's particles in columns, padded with zeros, and their mean over all ranks."""

    values: Floats
    mean: Floats


class Inputs(NamedTuple):
    """What drives a run of steps, a row per step. A single row serves every step."""

    y: Floats  # whitened increments
    scale: Floats  # the factor on each row of H
    seen: Floats  # the root of the part of the step for which each sensor was present
    first_share: Floats  # see `draw_increment`
    inflation: Floats  # the rate for each state; no columns for none
    forcing: Floats  # b, likewise


class Work(NamedTuple):
    """Scratch arrays of a sweep."""

    noise: Floats  # rows of W
    sensors: Floats  # observed rows, and one centred state row in row 0
    cross: Floats  # sums over particles on the two patterns
    inner: Floats
    predicted: Floats  # H m
    residual: Floats  # y - H m dt
    column: Floats  # the factor that turns a column of `cross` into one of the gain
    states: Floats  # a tile's centred rows
    small: Floats  # four matrices of a tile's size
    totals: Floats  # for the new state and the kick: a tile's sums over particles, lane by lane


class Rule(NamedTuple):
    """The constants of one ensemble's step."""

    dt: float
    size: int  # particles on all ranks
    local: int  # particles here
    panel: int  # particles swept together
    slope: float  # these two are the variant's
    perturbed: bool
    tamed: bool
    localized: bool
