"""The ensembles that `analyse` takes, in each of the forms that a user may give."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpc_enkbf.api.datasets import Labelled
from hpc_enkbf.core import Floats, InputError
from hpc_enkbf.linalg import real_array
from hpc_enkbf.methods.shared.alone import Shape
from hpc_enkbf.models.hierarchy import FixedEnsemble
from hpc_enkbf.space import Space


def checked_members(name: str, given: Any, space: Space | None, fewest: int) -> Any:
    """As an array with a column for each."""
    plain = type(given) is np.ndarray and given.dtype.kind == "f"
    members = given if plain else real_array(name, given)
    dim = "d" if space is None else space.size
    if members.ndim != 2 or not members.size or dim not in ("d", len(members)):
        turn = " It looks transposed." * (members.shape[1:] == (dim,))
        raise InputError(
            f"{name} has shape {members.shape}; expected ({dim}, N), with a row for each state "
            f"and a column for each member.{turn}"
        )
    if members.shape[1] < fewest:
        raise InputError(
            f"{name} has {members.shape[1]} member; expected 2 or more, since their spread gives "
            "the covariance."
        )
    return members


def require_finite(name: str, members: Any, suspects: Any) -> None:
    """`suspects` are the states whose mean is not."""
    for row in suspects[:1]:
        member = np.argmax(np.where(np.isnan(members[row]), np.inf, np.abs(members[row])))
        raise InputError(
            f"Member {member} of {name} is {str(members[row, member]).replace('nan', 'NaN')} "
            f"at state {row}; expected a finite number. Run it again, or leave it out."
        )


class Given:
    """One of several ensembles. Without a space it has that of the `next` one, if it fits."""

    def __init__(self, name: str, given: Any, space: Any, next: "Given | None") -> None:
        self._fixed = given if isinstance(given, FixedEnsemble) else None
        self._labelled = None
        if self._fixed:
            given, space = given.states, given.space
        elif hasattr(given, "data_vars"):
            try:
                self._labelled = Labelled(given, space)
            except InputError as error:
                raise InputError(f"{name}: {error}" if next else str(error)) from error
            given, space = self._labelled.members(), self._labelled.space
            if len(given) != space.size:
                raise InputError(
                    f"{name} has several times, which an analysis with further ensembles cannot "
                    "take. Select one, as with isel(time=-1)."
                )
        self.members = np.asarray(checked_members(name, given, space, 2 if next else 1), float)
        with np.errstate(all="ignore"):
            suspects = np.flatnonzero(~np.isfinite(self.members.sum(axis=1)))
        require_finite(name if next else "the ensemble", self.members, suspects)
        if space is None and next and len(self.members) == next.shape.dim:
            space = next.shape.space
        dim, size = self.members.shape
        self.shape: Shape = Shape(dim, size, space, self._fixed is not None)

    def holding(self, members: Floats) -> Any:
        """In the form that it came in. A fixed one stays as it was."""
        return self._fixed or (self._labelled.holding(members) if self._labelled else members)


def all_given(ensemble: Any, space: Space | None, further: Sequence[Any]) -> list[Given]:
    """From the coarsest to the main one."""
    found = [Given("ensemble", ensemble, space, None)]
    for k, one in reversed(list(enumerate(further))):
        if isinstance(one, FixedEnsemble) or hasattr(one, "data_vars"):
            one = one, None
        elif not (isinstance(one, tuple | list) and len(one) == 2 and _is_space(one[1])):
            raise InputError(
                f"further[{k}] is a {type(one).__name__}; expected a pair (members, space), a "
                "Dataset or a FixedEnsemble."
            )
        found.insert(0, Given(f"further[{k}]", one[0], one[1], found[0]))
    return found


def _is_space(value: Any) -> bool:
    return isinstance(value, Space | None)
