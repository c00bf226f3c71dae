"""The plain data that the sweep kernels work on."""

from typing import NamedTuple

from ..core.arrays import Floats, Indices

LARGEST_TILE = 32
"""The most states, and the most sensors, in a dense tile."""


class Patches(NamedTuple):
    """A sparse matrix, four rows at a time. An entry is a column that any of the four uses.

    One with a single entry in each row has no `start`, and a column and a value for each row.
    """

    start: Indices  # of each patch's entries
    column: Indices
    value: Floats  # four for each entry


class Feed(NamedTuple):
    """When to compute each group of four intermediate rows, and where to hold it.

    Noise and observed rows are computed just before their first use and dropped after their last,
    so for a local model they never leave the cache.
    """

    due: Indices  # entries due[k]:due[k + 1] of the next two are computed before user k
    group: Indices
    slot: Indices  # the first of its four scratch rows


class Errors(NamedTuple):
    """The sensors' noise. Its groups are numbered as in the whole model."""

    feed: Feed
    members: Indices  # four for each entry of the feed: the sensors here that it is drawn for
    row: Indices  # the scratch row of each sensor


class Tables(NamedTuple):
    """A model and the pattern of its gain, for a sweep over patches of states."""

    rows: Indices  # four for each patch; a short one repeats its last
    A: Patches
    F: Patches  # the factor of R1; its columns are scratch rows
    noise: Feed
    H: Patches  # a patch for each group of sensors
    sensors: Feed
    errors: Errors  # used by the entries of `sensors`
    cross: Patches  # the taper on P H^T; its columns are scratch rows
    inner: Patches  # likewise on H P H^T, for each entry of `sensors` with those up to it
    partner: Indices  # the sensor behind each entry of `inner`
    # If each sensor sits on the one state that it reads, `cross` holds all of `inner` already.
    read: Indices  # those states, or nothing
    factor: Floats  # and the entries of H


class Tiles(NamedTuple):
    """Runs of states and sensors on which A, H, F and the tapers are dense, and zero elsewhere."""

    state: Indices  # where each tile starts, and where the last ends
    sensor: Indices
    square: Indices  # likewise in A and F, which go row by row
    oblong: Indices  # in H and in P H^T
    inner: Indices  # in H P H^T
    A: Floats
    F: Floats
    H: Floats
    noise: Feed
    noise_row: Indices
    errors: Errors
    counting: Indices  # 0, 1, 2, ...


class Batch(NamedTuple):
    """A rank's particles in columns, padded with zeros, and their mean over all ranks."""

    values: Floats
    mean: Floats


class Inputs(NamedTuple):
    """What drives a run of steps, a row per step. A single row serves every step."""

    y: Floats  # whitened increments
    scale: Floats  # the factor on each row of H
    seen: Floats  # the root of the part of the step for which each sensor was present
    first_share: Floats  # see `draw_group`
    inflation: Floats  # the rate for each state; no columns for none
    forcing: Floats  # b, likewise


class Work(NamedTuple):
    """Scratch arrays of a sweep."""

    noise: Floats  # rows of W
    errors: Floats  # rows of V
    centred: Floats  # observed rows, or those of a tile's states
    woven: Floats  # one patch's rows; see `products.weave`
    cross: Floats  # sums over particles on the two patterns
    inner: Floats
    reach: Floats  # each state's sum of absolute values in `cross`
    predicted: Floats  # H m
    shift: Floats  # the same for the mean of the kick
    residual: Floats  # y - H m dt
    column: Floats  # the factor that turns a column of `cross` into one of the gain
    small: Floats  # six matrices of a tile's size


class Move(NamedTuple):
    """The arrays of one step."""

    state: Batch
    out: Batch  # receives the new particles, and this rank's share of their mean
    kick: Batch  # with `split`, likewise receives the fresh noise n; with `in_parts`, holds it
    drift: Floats  # what A acts on
    observed: Batch  # what H acts on
    observed_kick: Batch
    scale: Floats  # this step's rows of the `Inputs`
    first_share: Floats
    inflation: Floats
    forcing: Floats
    split: bool
    in_parts: bool  # the state is D + n, and the covariance is cov(D) + cov(n)
    adding: bool  # `out` and `kick` already hold terms that were computed elsewhere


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
    centred: bool  # an update then always leaves the mean of its noise in the kick
