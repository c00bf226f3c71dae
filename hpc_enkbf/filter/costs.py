"""Which gain form a filter uses, and what a step then costs in time and memory.

Times are projections from fixed constants, fitted on one x86 core with AVX-512. They never come
from the clock, so that layouts and plans are reproducible.
"""

from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.compiled.simd import WIDE
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.filter.variants import VARIANTS
from hpc_enkbf.model import Model
from hpc_enkbf.model.integrators import Euler, Integrator
from hpc_enkbf.noise import round_up

SMALL_GAIN, SMALL_SENSORS = 2500, 50
"""A dense gain within these many entries and sensors runs in the sweep kernels, not in BLAS."""

_NS = 1e-9
_STREAM, _NORMAL, _ENTRY, _FLOP = 1.15 * _NS, 0.5 * _NS, 0.055 * _NS, 0.026 * _NS  # per particle
_ROW, _ROW_ENTRY = 25 * _NS, 1.0 * _NS  # per step
_CACHED = 2**24  # doubles in an ensemble
_COMPILED_STEP, _PYTHON_STEP = 200 * _NS, 80_000 * _NS


class Form(Enum):
    """How the gain is computed and applied."""

    DENSE = "dense"
    ENSEMBLE = "ensemble space"
    LOCALIZED = "localized"
    CORRELATED = "localized, correlated"


def _entries(operator: Any, dim: int) -> int:
    """Stored entries of an operator. A function of unknown cost counts as 30 per row."""
    if isinstance(operator, csr_array):
        return int(operator.nnz)
    return int(operator.size) if isinstance(operator, np.ndarray) else 30 * dim


class Costs:
    """The price list of one filter on one model."""

    def __init__(
        self, model: Model, settings: FilterSettings, integrator: Integrator, F: Any
    ) -> None:
        self.model, self.settings, self._integrator = model, settings, integrator
        self._variant = VARIANTS[settings.variant]
        self.quiet = settings.coupling == "quiet" and not self._variant.transported
        self.tamed = settings.scheme == "tamed"
        self.operators = model.A, F, model.H

    def form(self, size: int) -> Form:
        """The gain form for `size` particles: the one asked for, or the cheaper."""
        if self.settings.localization is not None:
            return Form.CORRELATED if self._splits_noise else Form.LOCALIZED
        if self.settings.gain != "auto":
            return Form[self.settings.gain.upper()]
        if self.in_sweep(Form.DENSE):
            return Form.DENSE
        return min(Form.DENSE, Form.ENSEMBLE, key=lambda form: self._flops(form, size))

    def in_sweep(self, form: Form) -> bool:
        """Whether the sweep kernels compute this form's gain."""
        d, dy = self.model.dim, self.model.obs_dim
        small = d * dy <= SMALL_GAIN and dy <= SMALL_SENSORS
        return form is Form.LOCALIZED or (form is Form.DENSE and small)

    def fuses(self, form: Form) -> bool:
        """Whether the sweep kernels can take the whole step."""
        sparse = all(isinstance(op, csr_array) for op in self.operators)
        euler = isinstance(self._integrator, Euler)
        return sparse and euler and self.in_sweep(form) and not self._variant.transported

    @cached_property
    def _splits_noise(self) -> bool:
        taper = self.settings.localization
        return taper is not None and taper.splits_noise(self.model)

    @cached_property
    def sensors_sit_on_states(self) -> bool:
        """Whether each reads one state, where it is. The taper on P Hᵀ then covers H P Hᵀ too."""
        model, H = self.model, self.model.H
        if self.settings.localization is None or not isinstance(H, csr_array):
            return False
        if not model.R2_is_diagonal or (np.diff(H.indptr) != 1).any():
            return False
        places = np.asarray(model.state_coords)[H.indices]
        return np.array_equal(places, np.asarray(model.obs_coords), equal_nan=True)

    @cached_property
    def pattern(self) -> tuple[int, int]:
        """Entries of P H^T, and of a triangle of H P H^T, that the sweep kernels sum."""
        d, dy, taper = self.model.dim, self.model.obs_dim, self.settings.localization
        cross, inner = (d * dy, dy * dy) if taper is None else taper.entries(self.model)
        return cross, (inner + dy) // 2 if self.tamed and not self.sensors_sit_on_states else 0

    def _flops(self, form: Form, size: int) -> float:
        d, dy = self.model.dim, self.model.obs_dim
        if form is Form.CORRELATED:
            return 20.0 * size * (self.pattern[0] + self.model.R2.nnz)
        if form is Form.DENSE:
            return 4.0 * d * dy * size + self.tamed * dy**2 * (size + dy + 2.0 * d)
        return 2.0 * size**2 * (d + dy) + self.tamed * size**2 * (dy + 3.0 * size)

    def seconds(self, size: int, coupled: bool) -> float:
        """Core-seconds for one step of a term's finer level, its share of the coarser included."""
        d, dy, form = self.model.dim, self.model.obs_dim, self.form(size)
        # Particles that do not fill a wide vector cost more, and so does leaving the cache.
        width = round_up(size) + 0.35 * (round_up(size) % WIDE)
        stream = _STREAM * (1 + min(0.9, max(0.0, d * size / _CACHED - 1) / 2))
        entries = sum(_entries(op, d) for op in self.operators) + _entries(self.model.H, d)
        step = _PYTHON_STEP
        if self.in_sweep(form):
            entries += 2 * self.pattern[0] + self.pattern[1]
            if self.fuses(form):
                step = _COMPILED_STEP
            if self.tamed and form is Form.DENSE:
                step += _NS * dy**2 * (d + dy / 6)
        else:
            step += _FLOP * self._flops(form, round_up(size)) + _STREAM * width * (d + dy)
        step += width * (stream * d + _ENTRY * entries) + _ROW * d + _ROW_ENTRY * entries
        if not isinstance(self._integrator, Euler):
            each = width * (_STREAM * d + _ENTRY * _entries(self.model.A, d)) + _PYTHON_STEP / 8
            step += self._integrator.evaluations * each
        if self._variant.transported:
            step += _PYTHON_STEP + _FLOP * d**2 * (4 * width + 60 * d)
        draws = self.operators[1].shape[1] + dy * self._variant.perturbed
        noise = _NORMAL * width * draws
        if not coupled:
            return step + noise
        quiet = 3.0 if form is Form.ENSEMBLE else 1.8
        return step * (quiet if self.quiet else 1.5) + 2 * noise

    def ensemble_bytes(self, count: int) -> int:
        """Memory of one ensemble's shard of `count` particles."""
        return 8 * (self.model.dim * (round_up(count) + 1) + 3 * self.model.obs_dim)

    def buffer_bytes(self, size: int, count: int, coupled: bool) -> int:
        """Memory that a rank needs to step its `count` of `size` particles, ensembles aside."""
        d, dy, form = self.model.dim, self.model.obs_dim, self.form(size)
        parts = 2 if coupled and self.quiet else 1
        rows = parts * d + (0 if isinstance(self._integrator, Euler) else 6 * d)
        for operator, height in zip(self.operators, (2 * d, 3 * d, parts * dy), strict=True):
            rows += 0 if isinstance(operator, csr_array) else height
        fixed = 0
        if not self.in_sweep(form):
            rows += (parts - 1) * d + parts * dy
            if form is Form.DENSE:
                rows += (parts + 1) * dy
                fixed = 3 * d * dy + self.tamed * 3 * dy**2
            elif form is Form.CORRELATED:
                rows += d + 5 * dy
                fixed = 5 * self.pattern[0]
            else:
                rows += (parts + 1) * (d + dy) * (count < size)
                fixed = 5 * (parts * round_up(size)) ** 2
        return 8 * (rows * round_up(count) + fixed)

    def table_bytes(self) -> int:
        """Peak memory of the sparse tables, which every rank holds, while they are built."""
        sparse = sum(op.nnz for op in self.operators if isinstance(op, csr_array))
        if self._integrator.takes_noise:  # a few factors, filled in as those of a 2-D grid are
            sparse += 4 * self.model.dim.bit_length() * _entries(self.model.A, self.model.dim)
        if self.settings.localization is None:
            return 12 * sparse
        return 12 * sparse + 44 * self.pattern[0] + 90 * self.pattern[1]
