"""The model: signal dX = (A X + b) dt + R1^½ dW, data dY = C X dt + R2^½ dV, X0 ~ N(m0, P0)."""

import copy
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from hpc_enkbf.core import Floats, InputError, Ints
from hpc_enkbf.linalg import roots
from hpc_enkbf.linalg.operators import (
    SPARSE_FILL,
    Operator,
    as_operator,
    canonical,
    checked_matrix,
    finite_array,
    real_array,
    row_norms,
    spectral_bound,
    stored_bytes,
)
from hpc_enkbf.models import functions
from hpc_enkbf.models.forcing import Forcing
from hpc_enkbf.space.bounds import Bounds, checked_bounds
from hpc_enkbf.space.geometry import (
    as_names,
    checked_coords,
    checked_fields,
    checked_names,
    checked_period,
)
from hpc_enkbf.space.grid import Grid, checked_map, places_read
from hpc_enkbf.space.space import Space, space_for

# H is left as a product when it would pass this many entries and dwarf its two factors.
LAZY_ENTRIES = 2**22


class Model:
    """A state-space model of d states and d_y sensors, validated and with its arrays copied.

    The signal is dX = (A X + b) dt + R1^½ dW from N(m0, P0), and the data dY = C X dt + R2^½ dV.
    A matrix is a scalar (times the identity), a vector (a diagonal), a dense array or a sparse
    matrix. `A`, `C`, `R1_sqrt` and `P0_sqrt` may also be LinearOperators. Dynamics, `R1` and a
    prior are required. The rest is absent by default, and a model for `Points` has no sensors.

    Args:
        A, drift, step: The dynamics, as one of a (d, d) matrix; `drift(x)` or `drift(x, t)`, the
            tendencies of a (d, n) batch; and `step(x, t, dt)`, that batch at t + dt.
        b, b_time: An input: (d,), a function of t, or an (m, d) table for the m times of `b_time`.
        C, observe: What sensors read: a (d_y, d) matrix, or a function from (d, n) to (d_y, n).
        m0, P0: The prior's mean, (d,) or a scalar, and its covariance, (d, d).
        initial: Samples, shaped (d, n), in place of those two, which then hold their moments.
        R1, R2: The covariances per unit time of the signal's noise, (d, d), and of the sensors',
            (d_y, d_y). For snapshots `R2` is that of one snapshot's errors.
        R1_sqrt, R2_sqrt, P0_sqrt: In place of a covariance, any F for which it is F Fᵀ.
        state_coords, obs_coords: Positions, for a taper: (d, k) and (d_y, k), or flat on a line.
        period: The length of each axis, shaped (k,), with 0 for one that is not periodic.
        metric: "euclidean" (the default), or "sphere" for longitude and latitude in degrees.
        state_fields: The name of each state's field, shaped (d,), for `Points`.
        sensor_names, coord_names: Shaped (d_y,) and (k,), to match the data's columns to sensors.
        grid, to_grid: A `Grid` that gives the positions; for a reduced model, also the (grid.size,
            d) matrix from its states to the grid's.
        space: A `Space`, in place of `state_coords`, `period`, `metric`, `state_fields` and `grid`.
        bounds: The limits that no member may leave, such as (0.0, None), or such a pair by the
            name of each field that has any. A limit may be shaped (d,). Those of `space` hold too.

    Attributes:
        dim, obs_dim: d and d_y.
        R2_sqrt, whitener: The symmetric R2^½ and R2^-½.
        R2_blocks: For each sensor, the label of its correlated block.
        H: `whitener @ C`. With `observe`, `C` is that function's secant over the prior.

    Example:
        >>> Model(A=-1.0, C=[[1.0, 0.0, 0.0]], R1=1.0, R2=0.25, m0=0.0, P0=1.0)
        Model(dim=3, obs_dim=1)
    """

    def __init__(
        self,
        *,
        A: Any = None,
        drift: Callable[..., Floats] | None = None,
        step: Callable[[Floats, float, float], Floats] | None = None,
        b: Any = None,
        b_time: Any = None,
        C: Any = None,
        observe: Callable[[Floats], Floats] | None = None,
        m0: Any = None,
        initial: Any = None,
        R1: Any = None,
        R1_sqrt: Any = None,
        R2: Any = None,
        R2_sqrt: Any = None,
        P0: Any = None,
        P0_sqrt: Any = None,
        state_coords: Any = None,
        obs_coords: Any = None,
        period: Any = None,
        metric: str = "euclidean",
        state_fields: Any = None,
        sensor_names: Any = None,
        coord_names: Any = None,
        grid: Grid | None = None,
        to_grid: Any = None,
        space: Space | None = None,
        bounds: Any = None,
    ) -> None:
        if grid is not None and not isinstance(grid, Grid):
            raise InputError(f"grid is a {type(grid).__name__}; expected a Grid.")
        if space is not None:
            others = {"state_coords": state_coords, "period": period, "grid": grid}
            others |= {"state_fields": state_fields, "metric": metric != "euclidean" or None}
            _one_of(space=space, **others)
            if not isinstance(space, Space):
                raise InputError(f"space is a {type(space).__name__}; expected a Space.")
            state_coords, period, metric = space.coords, space.period, space.metric
            state_fields, grid = space.fields, space.grid
            if coord_names is None and space.gridded and space.roles:
                coord_names = [role.lower() for role in space.roles]
        if grid is not None and to_grid is None and state_coords is None:
            state_coords, coord_names = grid.coords, grid.coord_names
            if state_fields is None and grid.fields:
                state_fields = np.repeat(grid.fields, grid.size // len(grid.fields))
        _one_of(A=A, drift=drift, step=step)
        self._takes_time = drift is not None and functions.takes_time(drift)
        if step is not None:
            functions.check_step_parameters(step)
        self.initial: Floats | None = None
        if "initial" in _one_of(m0=m0, initial=initial):
            self.initial = _samples(initial, P0 is None and P0_sqrt is None)
            m0 = self.initial.mean(axis=1)
            P0_sqrt = (self.initial - m0[:, None]) / np.sqrt(self.initial.shape[1])
        given = {} if A is None else {"A": A}
        given |= _one_of(R1=R1, R1_sqrt=R1_sqrt) | _one_of(P0=P0, P0_sqrt=P0_sqrt)
        sensed = any(part is not None for part in (C, observe, R2, R2_sqrt, obs_coords))
        if sensed:
            _one_of(C=C, observe=observe)
            given |= ({} if C is None else {"C": C}) | _one_of(R2=R2, R2_sqrt=R2_sqrt)
        matrices = {name: checked_matrix(name, value) for name, value in given.items()}
        mean = finite_array("m0", m0)
        if self.initial is not None:
            _require_rows(self.initial, matrices)
        self.dim, self.obs_dim = _dimensions(matrices, mean, state_coords)
        self.m0: Floats = np.array(np.broadcast_to(mean, self.dim))
        self.drift, self.step, self.observe = drift, step, observe
        if observe is not None:
            self.obs_dim = functions.count_readings(observe, self.m0)
        ops = {name: _sized(name, one, self.dim, self.obs_dim) for name, one in matrices.items()}
        self.grid, self.to_grid = grid, checked_map(grid, to_grid, self.dim)
        C = ops.get("C")
        cells = space if grid is None and space is not None and space.gridded else grid
        if cells is not None and obs_coords is None and isinstance(C, csr_array | np.ndarray):
            obs_coords = places_read(C, cells, self.to_grid)
        self.metric = metric = "".join(as_names(metric).ravel())
        if space is None and state_coords is not None:
            space = space_for(self.dim, state_coords, period, metric, state_fields, grid)
        elif space is not None and space.size != self.dim:
            raise InputError(
                f"space has {space.size} states; expected {self.dim}, as the model has."
            )
        self.space, self.obs_coords = space, _sensor_coords(obs_coords, self.obs_dim, metric, space)
        self.state_fields = space.fields if space else checked_fields(state_fields, self.dim)
        self.bounds: Bounds | None = space.bounds if space else None
        self._add_bounds(bounds)
        places = self.obs_coords if space is None else space.coords
        self.period = checked_period(period, metric, places)
        axes = 0 if places is None else places.shape[1]
        if coord_names is None and grid is not None and space is None and places is not None:
            coord_names = grid.coord_names
        self.coord_names = checked_names("coord_names", coord_names, axes)
        self.sensor_names = checked_names("sensor_names", sensor_names, self.obs_dim)

        self.A: Operator | None = ops.get("A")
        self.b = _forcing(b, b_time, self.dim, step is not None)
        self.smooth: dict[str, Operator] = {}
        """The covariances whose factors had to be regularized."""
        self.R1_sqrt, self.P0_sqrt = (self._factor(name, ops) for name in ("R1", "P0"))
        if not sensed:
            self._set_sensors(csr_array((0, self.dim)), csr_array((0, 0)))
            return
        if R2 is None:
            name, noise = "R2 (from R2_sqrt)", roots.sensor_covariance(ops["R2_sqrt"])
        else:
            name, noise = "R2", roots.symmetric("R2", ops["R2"])
        self._set_sensors(ops["C"] if observe is None else self._secant(), noise, name)

    def _add_bounds(self, given: Any) -> None:
        if bounds := checked_bounds(given, self.dim, lambda: self.state_fields):
            self.bounds = bounds.within(self.bounds)
            if self.space is not None:
                self.space = copy.copy(self.space)
                self.space.bounds = self.bounds

    def bounded(self, bounds: Any) -> "Model":
        """The same model, which also keeps these `bounds`."""
        other = copy.copy(self)
        other._add_bounds(bounds)
        return other

    def _inside(self, x: Floats) -> Floats:
        """What a user's function gets. The stages of an integrator, for one, may lie outside."""
        return x if self.bounds is None else self.bounds.clipped(x)

    def _factor(self, name: str, ops: dict[str, Operator]) -> Operator:
        if name not in ops:
            return ops[f"{name}_sqrt"]
        found = roots.factor(name, covariance := ops.pop(name), factors := roots.DenseFactors())
        if factors.regularized:
            self.smooth[name] = covariance
        return found

    def _set_sensors(self, C: Operator, R2: csr_array, name: str = "R2") -> None:
        self.C: Operator = C
        self.R2: csr_array = R2
        self.obs_dim = R2.shape[0]
        self.R2_sqrt, self.whitener, self.R2_blocks = roots.symmetric_roots(name, R2)
        self.R2_is_diagonal: bool = R2.nnz == self.obs_dim
        self.H: Operator = _whitened(self.whitener, C, self.R2_blocks) if self.obs_dim else C

    def _secant(self) -> LinearOperator:
        """Good enough to judge steps and costs by. No estimate is computed from it."""
        shape = self.obs_dim, self.dim
        return LinearOperator(shape, self._rise, matmat=self._rise, dtype=np.float64)

    def _rise(self, directions: Floats) -> Floats:
        directions = directions.reshape(self.dim, -1)
        size = np.abs(directions / self.scales[:, None]).max(axis=0) + 1e-300
        with np.errstate(all="ignore"):
            ahead = self.predict(self.m0[:, None] + directions / size).copy()
            ahead -= self.predict(self.m0[:, None])
        return np.where(np.isfinite(ahead), ahead, 0.0) * size

    @property
    def state_coords(self) -> Floats | None:
        """The coordinates of the `space`, if there is one."""
        return None if self.space is None else self.space.coords

    def positions(self, sensors: bool = True) -> tuple[Space, Floats]:
        """The space and, with `sensors`, their coordinates. A taper needs both."""
        missing = ["state_coords"] * (self.space is None)
        missing += ["obs_coords"] * bool(sensors and self.obs_dim and self.obs_coords is None)
        if missing or self.space is None:
            raise InputError(
                f"The model has no {' or '.join(missing)}; localization expects the position of "
                "every state and sensor. Add the coordinates to the model, or leave localization "
                "out."
            )
        return self.space, self.space.coords[:0] if self.obs_coords is None else self.obs_coords

    def without_sensors(self) -> "Model":
        """The same dynamics and prior, for the times at which nothing is observed."""
        blind = copy.copy(self)
        blind.observe = blind.obs_coords = None
        blind._set_sensors(csr_array((0, self.dim)), csr_array((0, 0)))
        return blind

    def part(
        self, states: Ints, sensors: Ints, A: Operator | None, C: Operator, R1_sqrt: Operator
    ) -> "Model":
        """These rows alone, with the given operators. Functions and the prior stay whole."""
        part = copy.copy(self)
        part.dim, part.A, part.R1_sqrt = len(states), A, R1_sqrt
        part.b = self.b and self.b.part(states)
        part.bounds = self.bounds and self.bounds.part(states)
        part.space = self.space and self.space.part(states)
        part.obs_coords = None if self.obs_coords is None else self.obs_coords[sensors]
        part._set_sensors(C, self.R2[sensors][:, sensors])
        return part

    def predict(self, x: Floats) -> Floats:
        """What the sensors would read without noise, (d_y, n), for a (d, n) batch `x`."""
        if self.observe is None:
            return self.C @ x
        values = self.observe(functions.read_only(self._inside(x)))
        return functions.returned("observe", values, (self.obs_dim, x.shape[1]))

    def __repr__(self) -> str:
        return f"Model(dim={self.dim}, obs_dim={self.obs_dim})"

    @property
    def nbytes(self) -> int:
        """Memory held by the model's arrays, apart from any inside a LinearOperator."""
        return sum(map(stored_bytes, [*vars(self).values(), self.state_coords]))

    def array_places(self) -> list[tuple[Any, str]]:
        """The object and attribute of each array, those of sparse matrices and lattices too."""
        sparse = {id(one): one for one in vars(self).values() if isinstance(one, csr_array)}
        parts = [(one, name) for one in sparse.values() for name in ("data", "indices", "indptr")]
        holders = [self, *(self.space.lattices.values() if self.space else ())]
        own = [(at, k) for at in holders for k, v in vars(at).items() if isinstance(v, np.ndarray)]
        return [*own, *[(self.space, "coords")] * (self.space is not None), *parts]

    @property
    def depends_on_time(self) -> bool:
        """Whether the dynamics may differ from one time to another."""
        return self._takes_time or self.step is not None or not (self.b is None or self.b.constant)

    @cached_property
    def scales(self) -> Floats:
        """A typical size for each state, in its own unit: the first that the model gives."""
        sizes = np.where(self.m0 != 0, np.abs(self.m0), 1.0)
        for size in map(row_norms, (self.R1_sqrt, self.P0_sqrt)):
            np.copyto(sizes, size, where=size > 0)
        return sizes

    def tendency(self, x: Floats, t: float = 0.0) -> Floats:
        """The drift at a (d, n) batch `x`, with the forcing at time `t`, by default 0."""
        if x.shape[:1] != (self.dim,):
            raise InputError(
                f"The states have shape {x.shape}; expected ({self.dim}, n). "
                "Put one state in each column."
            )
        if self.A is not None:
            result = self.A @ x
        elif self.drift is not None:
            arguments = functions.read_only(self._inside(x)), *[t] * self._takes_time
            result = functions.returned("drift", self.drift(*arguments), x.shape)
        else:
            raise InputError("The model has a step function, and so no tendency.")
        return result if self.b is None else (result.T + self.b(t)).T

    def stepped(self, x: Floats, t: float, dt: float) -> Floats:
        """The user's step of a (d, n) batch. It gets a copy, which it may overwrite."""
        assert self.step is not None
        own = np.array(self._inside(x), order="C")
        return functions.returned("step", self.step(own, t, dt), x.shape)

    def check_drift(self, t: float = 0.0, dt: float = 2.0**-8) -> None:
        """Try any functions near the prior. Refuse one that is not finite or mixes columns."""
        if self.b is not None:
            self.b(t)
        if self.A is not None and self.observe is None:
            return
        if self.initial is None:
            weights = np.cos(np.arange(self.P0_sqrt.shape[1] * 4) ** 1.5).reshape(-1, 4)
            x = self.m0[:, None] + self.P0_sqrt @ weights
        else:
            x = self.initial.take(np.arange(4), axis=1, mode="wrap")
        if self.observe is not None:
            functions.check_batches("observe", self.predict, x)
        if self.drift is not None:
            functions.check_batches("drift", lambda batch: self.tendency(batch, t), x)
        if self.step is not None:
            functions.check_batches("step", lambda batch: self.stepped(batch, t, dt), x)

    def is_affine(self, t: float, dt: float) -> bool:
        """Whether the dynamics at `t`, or a step of `dt`, are linear between two states near m0."""
        if self.A is not None:
            return True
        waves = np.cos(np.outer(np.arange(1, self.dim + 1), [1.0, 2.0**0.5]))
        ends = self.m0[:, None] + (self.scales + 1e-3 * np.abs(self.m0))[:, None] * waves
        x = np.column_stack([ends, ends.mean(axis=1)])
        with np.errstate(all="ignore"):
            a, b, middle = (self.tendency(x, t) if self.step is None else self.stepped(x, t, dt)).T
            size = np.abs(a) + np.abs(b)
            return bool(np.all(np.abs(a + b - 2 * middle) <= 1e-10 * size + 1e-14 * size.max()))

    def drift_bound(self) -> float | None:
        """A cheap bound on the spectral radius of A, or None for a nonlinear drift."""
        return None if self.A is None else spectral_bound(self.A)


def _one_of(**choices: Any) -> dict[str, Any]:
    given = {name: value for name, value in choices.items() if value is not None}
    if not given:
        raise InputError(f"The model has neither {' nor '.join(choices)}; expected one. Add it.")
    if len(given) > 1:
        first, second, *_ = given
        raise InputError(
            f"The model has both {first} and {second}; expected one. Remove the other."
        )
    return given


def _sensor_coords(coords: Any, count: int, metric: str, space: Space | None) -> Floats | None:
    if coords is None:
        return None
    coords = checked_coords("obs_coords", coords, count, "sensor", metric)
    if space is not None and coords.shape[1] != space.coords.shape[1]:
        raise InputError(
            f"obs_coords has {coords.shape[1]} columns; expected {space.coords.shape[1]}, as in "
            "state_coords. Place sensors and states in the same space."
        )
    return coords


def _samples(initial: Any, alone: bool) -> Floats:
    if not alone:
        raise InputError("The model has both initial and P0; expected one. Remove the other.")
    samples = finite_array("initial", initial)
    if samples.ndim != 2 or samples.shape[1] < 2:
        raise InputError(
            f"initial has shape {samples.shape}; expected (d, n), with a column for each of two "
            "or more samples. Give a single state as m0, with P0 = 0."
        )
    return samples


def _require_rows(initial: Floats, matrices: dict[str, Operator]) -> None:
    for name, axis in ("A", 0), ("C", -1), ("R1", 0), ("R1_sqrt", 0):
        shape = matrices[name].shape if name in matrices else ()
        if shape and shape[axis] != len(initial):
            raise InputError(
                f"initial has shape {initial.shape}; expected ({shape[axis]}, n), to match {name}. "
                "Put one sample in each column."
            )


def _forcing(b: Any, b_time: Any, dim: int, stepped: bool) -> Forcing | None:
    if b is None:
        if b_time is not None:
            raise InputError("The model has b_time but no b. Add b, or remove b_time.")
        return None
    if stepped:
        raise InputError("The model has both step and b. Apply the forcing inside the step.")
    return Forcing(b, b_time, dim)


def _dimensions(matrices: dict[str, Operator], mean: Floats, coords: Any) -> tuple[int, int]:
    """Read d and d_y from the first fields that are not scalars."""
    if mean.ndim > 1:
        raise InputError(f"m0 has shape {mean.shape}; expected a vector or a scalar. Flatten it.")
    C = matrices["C"].shape if "C" in matrices else None
    sizes = [m.shape[0] for name, m in matrices.items() if m.shape and name[:2] not in ("C", "R2")]
    sizes += [*mean.shape, *(C or ())[-1:]]
    if C == ():
        sizes += [m.shape[0] for name, m in matrices.items() if m.shape and name[:2] == "R2"]
    if not sizes and coords is not None:
        sizes += real_array("state_coords", coords).shape[:1]
    if not sizes:
        raise InputError(
            "Every field of the model is a scalar; expected one that fixes the number of states. "
            "Give m0 as a vector."
        )
    dim, obs_dim = int(sizes[0]), int(C[0] if C else sizes[0] * (C is not None))
    if dim == 0 or (obs_dim == 0 and C is not None):
        raise InputError(
            f"The model has {dim} states and {obs_dim} sensors; expected at least one of each. "
            "Check for an empty A, C or m0."
        )
    if mean.shape not in ((), (dim,)):
        raise InputError(
            f"m0 has shape {mean.shape}; expected ({dim},), to match the matrices. "
            "Give one entry per state, or a scalar."
        )
    return dim, obs_dim


def _sized(name: str, matrix: Operator, dim: int, obs_dim: int) -> Operator:
    rows = obs_dim if name in ("C", "R2", "R2_sqrt") else dim
    columns = dim if name == "C" else rows
    shape = matrix.shape * 2 if matrix.ndim == 1 else matrix.shape
    is_factor = name.endswith("_sqrt")
    if shape and (shape[0] != rows or (shape[1] != columns and not is_factor)):
        if name == "C":
            expected, fix = f"(d_y, {dim})", "Give one row per sensor and one column per state"
        else:
            expected = f"({rows}, {'k' if is_factor else columns})"
            fix = f"Give one row per {'row of C' if name.startswith('R2') else 'state'}"
        if shape[0] != shape[1] and (shape[0] == dim if name == "C" else shape[1] == rows):
            fix += f'. If it is transposed, set model.transpose = ["{name}"] in the job'
        raise InputError(f"{name} has shape {matrix.shape}; expected {expected}. {fix}.")
    return as_operator(matrix, rows)


def _whitened(whitener: csr_array, C: Operator, labels: Ints) -> Operator:
    if isinstance(C, LinearOperator):
        return aslinearoperator(whitener) @ C
    if isinstance(C, np.ndarray):
        is_full = whitener.nnz >= SPARSE_FILL * len(labels) ** 2
        return np.ascontiguousarray((whitener.toarray() if is_full else whitener) @ C)
    # Each row of the product touches every state that a sensor of its block touches.
    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    touched = np.diff((members @ abs(C)).indptr)
    if np.bincount(labels) @ touched > max(LAZY_ENTRIES, 4 * (whitener.nnz + C.nnz)):
        return aslinearoperator(whitener) @ aslinearoperator(C)
    return canonical(whitener @ C)
