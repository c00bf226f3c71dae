"""How forecasts and analyses fit their readings, summed a piece of the table at a time.

A piece is a DataFrame. Scores are by field, and for used and withheld readings apart.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.observations.placing import Status

SCORED = Status.USED, Status.WITHHELD
_SQUARES = "rms", "rms_after", "spread", "stated", "expected", "desroziers"


class Sums:
    """Over the readings that share a field, a status, and the columns that `keys` gives.

    The columns named in `means` are averaged too.
    """

    def __init__(
        self, keys: Callable[[Any], dict[str, Any]] = lambda piece: {}, means: Sequence[str] = ()
    ) -> None:
        self._keys, self._means = keys, list(means)
        self.sums: Any = None

    def add(self, piece: Any) -> None:
        """Take in more rows."""
        before, after = piece["forecast"] - piece["value"], piece["analysis"] - piece["value"]
        spread, stated, rank = piece["forecast_sd"] ** 2, piece["error"] ** 2, piece["rank"]
        keys = self._keys(piece)
        terms = piece[["field", "status", *self._means]].assign(
            count=1,
            bias=before,
            bias_after=after,
            rms=before**2,
            rms_after=after**2,
            spread=spread,
            stated=stated,
            expected=spread + stated,
            desroziers=(before * after).where(piece["status"] == Status.USED),
            extreme=(rank == 0) | (rank == piece["members"]),
            extreme_expected=2 / (piece["members"] + 1),
            **keys,
        )
        sums = terms.groupby(["field", "status", *keys], observed=True).sum(min_count=1)
        sums = sums.reset_index().astype({"field": str}).set_index(sums.index.names)
        self.sums = sums if self.sums is None else self.sums.add(sums, fill_value=0)


def scores(sums: Any) -> Any:
    """A row for each of those of `Sums`.

    `bias` is the mean of forecast less reading, and `rms` its root mean square; `bias_after` and
    `rms_after` are the analysis's. `spread` is the forecast's, `stated` is the readings' error,
    and `expected` is the `rms` that those two imply. `desroziers` estimates the readings' error,
    and is NaN for unused ones or if its square is negative. `extreme` is the share that lie
    beyond all members.
    """
    found, squares = sums.div(sums["count"], axis=0), list(_SQUARES)
    found[squares] = found[squares].where(found[squares] >= 0) ** 0.5
    return found.assign(count=sums["count"].astype(int))


class RankCounts:
    """Histograms by field and status, in `bins` equal parts of the ranks."""

    def __init__(self, bins: int) -> None:
        self.edges = np.linspace(0, 1, bins + 1)
        self.counts: dict[tuple[str, int], Floats] = {}

    def add(self, piece: Any) -> None:
        """A rank that straddles two bins is shared, so any size of ensemble can give a flat one."""
        scored = piece[piece["status"].isin(SCORED)]
        groups = scored.groupby(["field", "status", "members"], observed=True)["rank"]
        for (field, status, members), ranks in groups:
            below = np.append(0, np.bincount(ranks, minlength=members + 1).cumsum())
            own = np.diff(np.interp(self.edges, np.linspace(0, 1, members + 2), below))
            self.counts[field, status] = self.counts.get((field, status), 0) + own


def sample(pieces: Iterable[Any], size: int = 20_000) -> Any:
    """Up to `size` rows of each field and status, all equally likely; or None without any."""
    import pandas as pd

    rng, kept = np.random.default_rng(0), None
    for piece in pieces:
        kept = pd.concat([kept, piece.assign(lot=rng.random(len(piece)))]).sort_values("lot")
        kept = kept.groupby(["field", "status"], observed=True).head(size)
    return kept


def edges_for(values: Any, bins: int, even: bool) -> Floats:
    """Inner edges that part the distinct values or, if too many, `even` widths or equal shares."""
    values = np.asarray(values)[np.isfinite(values)]
    distinct = np.unique(values)
    if len(distinct) <= bins:
        return (distinct[1:] + distinct[:-1]) / 2
    if even:
        return np.linspace(distinct[0], distinct[-1], bins + 1)[1:-1]
    return np.unique(np.quantile(values, np.arange(1, bins) / bins))
