"""Which gain form a filter uses, and what a step then costs in time and memory.

Times are projections from fixed constants, fitted on one x86 core with AVX2. They never come
from the clock, so that layouts and plans are reproducible.
"""

from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from hpc_enkbf.methods.settings import FilterSettings
from hpc_enkbf.methods.variants import VARIANTS
from hpc_enkbf.models import Cut, Model
from hpc_enkbf.models.integrators import Euler, Integrator
from hpc_enkbf.noise import round_up

SMALL_GAIN, SMALL_SENSORS = 2500, 50
"""A dense gain within these many entries and sensors runs in the sweep kernels, not in BLAS."""

_NS = 1e-9
_STREAM, _NORMAL, _ENTRY, _FLOP = 2.2 * _NS, 1.25 * _NS, 0.055 * _NS, 0.035 * _NS  # per particle
_ROW, _ROW_ENTRY = 45 * _NS, 0.45 * _NS  # per step
_COMPILED_STEP, _PYTHON_STEP = 200 * _NS, 100_000 * _NS
_EXCHANGE, _MESSAGE, _HALO = 15_000 * _NS, 3_000 * _NS, 4 * _NS  # the last per particle and row
_WHOLE = Cut()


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
        if self.settings.taper is not None:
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
        taper = self.settings.taper
        return taper is not None and taper.splits_noise(self.model)

    @cached_property
    def sensors_sit_on_states(self) -> bool:
        """Whether each reads one state, where it is. The taper on P Hᵀ then covers H P Hᵀ too."""
        model, H = self.model, self.model.H
        if self.settings.taper is None or not isinstance(H, csr_array):
            return False
        if not model.R2_is_diagonal or (np.diff(H.indptr) != 1).any():
            return False
        places = np.asarray(model.state_coords)[H.indices]
        return np.array_equal(places, np.asarray(model.obs_coords), equal_nan=True)

    @cached_property
    def pattern(self) -> tuple[int, int]:
        """Entries of P H^T, and of a triangle of H P H^T, that the sweep kernels sum."""
        d, dy, taper = self.model.dim, self.model.obs_dim, self.settings.taper
        cross, inner = (d * dy, dy * dy) if taper is None else taper.entries(self.model)
        return cross, (inner + dy) // 2 if self.tamed and not self.sensors_sit_on_states else 0

    def _flops(self, form: Form, size: int) -> float:
        d, dy = self.model.dim, self.model.obs_dim
        if form is Form.CORRELATED:
            return 20.0 * size * (self.pattern[0] + self.model.R2.nnz)
        if form is Form.DENSE:
            return 4.0 * d * dy * size + self.tamed * dy**2 * (size + dy + 2.0 * d)
        return 2.0 * size**2 * (d + dy) + self.tamed * size**2 * (dy + 3.0 * size)

    def seconds(self, size: int, coupled: bool, cut: Cut = _WHOLE) -> float:
        """Core-seconds for one step of a term's finer level, its share of the coarser included.

        With a `cut`, they are those of one subdomain.
        """
        d, dy, form = self.model.dim, self.model.obs_dim, self.form(size)
        width, (A, F, H) = round_up(size), self.operators
        swept = sum(op.nnz for op in (A, F, H, H) if isinstance(op, csr_array))
        call = _COMPILED_STEP if self.fuses(form) and not cut.neighbours else _PYTHON_STEP
        rows = 0.0
        if self.in_sweep(form):
            swept += 2 * self.pattern[0] + self.pattern[1]
            if self.tamed and form is Form.DENSE:
                rows += _NS * dy**2 * (d + dy / 6)
        else:
            rows += _FLOP * self._flops(form, width) + _STREAM * width * (d + dy)
        stream = _STREAM * (1.25 if self.settings.centred else 1.0)
        rows += width * (stream * d + _ENTRY * swept) + _ROW * d + _ROW_ENTRY * swept
        if self._variant.transported:
            rows += _PYTHON_STEP + _FLOP * d**2 * (4 * width + 60 * d)

        # Python applies what is left, to whole particles unless that is sparse and explicit.
        left = [op for op in (A, F, H) if not isinstance(op, csr_array)]
        whole = sum(2 * _FLOP * _entries(op, d) for op in left)
        exchanges = 1 + (self.tamed and dy > 0) if cut.neighbours else 0
        if not isinstance(self._integrator, Euler):
            work = self._integrator.evaluations * (_STREAM * d + 2 * _FLOP * _entries(A, d))
            call += self._integrator.evaluations * _PYTHON_STEP / 8
            if isinstance(A, csr_array) and not self._integrator.takes_noise:
                rows, exchanges = rows + width * work, exchanges + int(self._integrator.evaluations)
            else:
                whole += work
        step = call + rows * cut.owned + whole * -(-size // cut.shards)
        if cut.shards > 1:
            halo = _HALO * cut.halo * d * (width + 8)
            step += exchanges * (_EXCHANGE + _MESSAGE * cut.neighbours) + halo
            if whole:
                step += _MESSAGE * 2 * cut.shards + _HALO * 2 * d * -(-size // cut.shards)
        noise = _NORMAL * width * (F.shape[1] + dy * self._variant.perturbed) * cut.owned
        if not coupled:
            return step + noise
        quiet = 3.0 if form is Form.ENSEMBLE else 1.8
        return step * (quiet if self.quiet else 1.5) + 2 * noise

    def sharing_seconds(self, size: int, coupled: bool, cut: Cut = _WHOLE) -> float:
        """What such a step takes longer once ranks share its particles: it returns to Python."""
        fused = self.fuses(self.form(size)) and not cut.neighbours
        return fused * _PYTHON_STEP * (1.5 if coupled else 1.0)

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
        """Peak memory of the sparse tables of the whole model, while they are built."""
        sparse = sum(op.nnz for op in self.operators if isinstance(op, csr_array))
        if self._integrator.takes_noise:  # a few factors, filled in as those of a 2-D grid are
            sparse += 4 * self.model.dim.bit_length() * _entries(self.model.A, self.model.dim)
        if self.settings.taper is None:
            return 24 * sparse
        return 24 * sparse + 26 * self.pattern[0] + 90 * self.pattern[1]
