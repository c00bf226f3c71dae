"""Models of one system at several costs, and the transfers between them."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.linalg.operators import finite_array
from hpc_enkbf.models.model import Model
from hpc_enkbf.space import Bounds, Space
from hpc_enkbf.space.transfer import Transfer, Transfers


class FixedEnsemble:
    """States that no model moves, such as past ones, as a level of a `Hierarchy`.

    Args:
        states: One in each column, shaped (d, n). Only their departures from their mean count.
        space: Where they lie. By default that is as on the next level.

    Example:
        >>> FixedEnsemble([[0.0, 1.0, 2.0], [3.0, 1.0, 2.0]])
        FixedEnsemble(3 states of size 2)
    """

    def __init__(self, states: Any, space: Space | None = None) -> None:
        self.states, self.space = finite_array("states", states), space
        if not isinstance(space, Space | None):
            raise InputError(f"space is a {type(space).__name__}; expected a Space.")
        shape, rows = self.states.shape, "d" if space is None else space.size
        if len(shape) != 2 or shape[1] < 2 or rows not in ("d", shape[0]):
            raise InputError(
                f"The fixed ensemble has shape {shape}; expected ({rows}, n), with a column for "
                "each of two or more states."
            )
        self.dim = shape[0]

    def chosen(self, count: int) -> Floats:
        """`count` of them, evenly spaced."""
        return self.states[:, np.arange(count) * self.states.shape[1] // count]

    def __repr__(self) -> str:
        return f"FixedEnsemble({self.states.shape[1]} states of size {self.dim})"


class Hierarchy:
    """Models of one system, whose ensembles share one gain. It takes the place of a `Model`.

    The sensors, the prior and the result are the finest's. The others lend their spread. One
    with no bounds takes the finest's, unless `prolong` or `restrict` is given between them.

    Args:
        models: From the coarsest to the finest. Any but the last may be a `FixedEnsemble`, or the
            array of one.
        prolong, restrict: `prolong[k]` takes level k to k + 1, and `restrict[k]` back: matrices,
            or functions of a batch. By default, or where None, they come from the positions.
        steps: Each model's longest step, and None for a fixed ensemble. By default a run's `unit`
            and `first` give the coarsest's, and each next one is half.
        weights: The factor on each level's covariance, or by default "auto" to learn them.

    Example:
        >>> Hierarchy([lorenz2005(120), lorenz2005(960)], steps=[0.025, 0.025])
        Hierarchy(120, 960 states)
    """

    def __init__(
        self,
        models: Sequence[Any],
        prolong: Sequence[Any] | None = None,
        restrict: Sequence[Any] | None = None,
        steps: Sequence[float | None] | None = None,
        weights: Any = "auto",
    ) -> None:
        self.models = _levels(models)
        self.finest: Model = models[-1]
        self.fixed = [isinstance(one, FixedEnsemble) for one in self.models]
        self.steps = None if steps is None else _steps(steps, self.fixed)
        self.weights = checked_weights(weights, len(models))
        sizes, self.spaces = [one.dim for one in self.models], [one.space for one in self.models]
        for k in reversed(range(len(sizes) - 1)):
            if self.fixed[k] and self.spaces[k] is None and sizes[k] == sizes[k + 1]:
                self.spaces[k] = self.spaces[k + 1]
        self.transfers = transfers_between(sizes, self.spaces, prolong, restrict)
        for k in reversed(range(len(sizes) - 1)):
            own = self.models[k]
            if any(given is not None and given[k] is not None for given in (prolong, restrict)):
                break  # The coarser states may then be anything.
            if isinstance(own, Model) and own.bounds is None and self.finest.bounds:
                self.models[k] = own.bounded(_lent(self.finest, own))
        self.bounds = [one.bounds if isinstance(one, Model) else None for one in self.models]
        x = np.repeat(self.finest.m0[:, None], 3, axis=1)
        for transfer in reversed(self.transfers):
            x = _tried(transfer.restrict, x)
            _tried(transfer.prolong, x)

    def longest_steps(self, coarsest: float) -> list[float | None]:
        """Each level's, or None for a fixed one. Without `steps` they halve from `coarsest`."""
        if self.steps is not None:
            return self.steps
        halvings = (self.fixed[:k].count(False) for k in range(len(self)))
        return [None if self.fixed[k] else coarsest / 2**n for k, n in enumerate(halvings)]

    def __len__(self) -> int:
        return len(self.models)

    def __repr__(self) -> str:
        return f"Hierarchy({', '.join(str(one.dim) for one in self.models)} states)"


def transfers_between(
    sizes: Sequence[int], spaces: Sequence[Space | None], prolong: Any, restrict: Any
) -> Transfers:
    """For levels of these sizes, from what a user gives."""
    gaps = len(sizes) - 1
    ups, downs = (
        [None] * gaps if given is None else _listed(name, given, gaps, "level but the finest")
        for name, given in (("prolong", prolong), ("restrict", restrict))
    )
    return Transfers(
        Transfer(k, sizes[k : k + 2], spaces[k : k + 2], (ups[k], downs[k])) for k in range(gaps)
    )


def checked_weights(weights: Any, count: int) -> tuple[float, ...] | None:
    """None for "auto"."""
    if isinstance(weights, str) and weights == "auto":
        return None
    listed = _listed("weights", weights, count, 'level, or "auto"')
    if not all(isinstance(one, Real) and 0 <= float(one) < math.inf for one in listed):
        raise InputError(f"weights is {weights!r}; expected numbers of 0 or more.")
    return tuple(map(float, listed))


def _listed(name: str, given: Any, count: int, each: str) -> list[Any]:
    listed = isinstance(given, list | tuple) or np.ndim(given) == 1
    if not listed or len(given) != count:
        found = f"has {len(given)} entries" if listed else f"is a {type(given).__name__}"
        raise InputError(f"{name} {found}; expected a list of {count}, one for each {each}.")
    return list(given)


def _levels(models: Any) -> list[Model | FixedEnsemble]:
    if not isinstance(models, list | tuple) or len(models) < 2:
        raise InputError(
            "models is not a list of two or more. Give the coarsest first and the finest last; "
            "a single model needs no hierarchy."
        )
    if not isinstance(models[-1], Model):
        raise InputError(
            f"The last of models is a {type(models[-1]).__name__}; expected a Model, since the "
            "finest level makes the forecast."
        )
    found = [FixedEnsemble(one) if isinstance(one, np.ndarray) else one for one in models]
    for k, one in enumerate(found):
        if not isinstance(one, Model | FixedEnsemble):
            raise InputError(
                f"models[{k}] is a {type(one).__name__}; expected a Model or a FixedEnsemble."
            )
    return found


def _steps(steps: Any, fixed: Sequence[bool]) -> list[float | None]:
    listed = _listed("steps", steps, len(fixed), "level")
    for k, step in enumerate(listed):
        if not (fixed[k] or (isinstance(step, Real) and 0 < float(step) < math.inf)):
            raise InputError(f"steps[{k}] is {step!r}; expected a positive, finite time.")
    return [None if still else float(step) for step, still in zip(listed, fixed, strict=True)]


def _lent(finest: Model, coarse: Model) -> Bounds:
    """The finest's bounds on a level of the same quantities: the widest that each field has."""
    assert finest.bounds is not None
    if coarse.dim == finest.dim and not (coarse.space and finest.space):
        return finest.bounds
    (low, high), theirs, names = finest.bounds, finest.state_fields, coarse.state_fields
    found = Bounds(np.full(coarse.dim, low.min()), np.full(coarse.dim, high.max()))
    for name in () if theirs is None or names is None else np.intersect1d(theirs, names):
        fine, own = theirs == name, names == name
        found.low[own], found.high[own] = low[fine].min(), high[fine].max()
    return found


def _tried(carrier: Any, x: Floats) -> Floats:
    """On the prior's mean."""
    try:
        found = carrier(x)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{carrier.name} fails on a batch of shape {x.shape}, with {error!r}. It should take "
            f"{carrier.shape[1]} states in each column to {carrier.shape[0]}."
        ) from error
    if not np.isfinite(found).all():
        raise InputError(f"{carrier.name} is not finite at the prior's mean.")
    return found


def require_one_model(model: Any, user: str) -> None:
    """Refuse a hierarchy, for what takes a single model."""
    if isinstance(model, Hierarchy):
        raise InputError(f"{user} takes a Model, and not a Hierarchy. Give it that one's `finest`.")
