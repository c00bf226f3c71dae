"""A filter that takes observations as they come."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from hpc_enkbf.api.common import DEFAULTS, Phi, launch, plan_of, warn
from hpc_enkbf.errors import InputError
from hpc_enkbf.events import require_positive
from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model import Model
from hpc_enkbf.multilevel import (
    Estimate,
    Report,
)
from hpc_enkbf.multilevel.advice import integrator_note
from hpc_enkbf.multilevel.posing import pose
from hpc_enkbf.observations import Instants, Observations, time_tolerance
from hpc_enkbf.observations.matching import matched
from hpc_enkbf.observations.stream import SnapshotStream, Stream
from hpc_enkbf.observations.survey_instants import survey_instants
from hpc_enkbf.observations.time_units import holds_dates
from hpc_enkbf.observations.validate import with_masks
from hpc_enkbf.parallel import Comm
from hpc_enkbf.run.driver import checked_estimate


def _require_numbers(name: str, time: Any) -> None:
    if holds_dates(time):
        raise InputError(
            f"{name} holds dates, expected numbers in the model's unit of time. Convert them, as "
            "in "
            '(date - first) / np.timedelta64(1, "D").'
        )


def _as_rows(time: Any, *values: Any) -> tuple[Any, ...]:
    """A pandas Series or an xarray DataArray for one time gains an axis of time."""

    def row(one: Any) -> Any:
        return one.to_frame().T if hasattr(one, "to_frame") else one.expand_dims("time")

    if not any(hasattr(one, "to_frame") or hasattr(one, "expand_dims") for one in values):
        return time, *values
    return [time], *(None if one is None else row(one) for one in values)


class OnlineFilter:
    """A filter from time `start` on, for one kind of data: continuous, snapshots or points.

    It gives the numbers that `run_filter` would, in memory that does not grow. With continuous data
    it advances in whole steps of level `first`, and holds back data that do not fill one yet.
    """

    def __init__(
        self,
        model: Model,
        *,
        first: int,
        particles: int | Sequence[int],
        replicas: int | Sequence[int] = 1,
        settings: FilterSettings = DEFAULTS,
        start: float = 0.0,
        unit: float = 1.0,
        seed: int = 0,
        phi: Phi | None = None,
        components: Sequence[int] | None = None,
        forecast: bool = False,
        comm: Any = None,
        state_shards: int | None = None,
    ) -> None:
        self._comm, self._settings, self._model = Comm(comm), settings, model
        report = Report(phi, None if components is None else tuple(components), forecast)
        with self._comm.agree():
            require_positive(unit=unit)
            _require_numbers("start", start)
            if settings.variant == "exact":
                raise InputError(
                    'OnlineFilter has no variant "exact". Use run_filter, or an ensemble.'
                )
            self._plan = plan_of(first, particles, replicas)
        self._pose = partial(
            pose,
            model,
            settings=settings,
            seed=seed,
            unit=unit,
            report=report,
            outputs=None,
            plan=self._plan,
            state_shards=state_shards,
        )
        self._said: set[str] = set()
        self._latest: Estimate | None = None
        # The first data settle the kind. Until then, it is the one that the arguments point to.
        instants = forecast or settings.gate or settings.inflation == "auto" or not model.obs_dim
        self._begin((SnapshotStream if instants else Stream)(model.obs_dim, start))
        self._sensors, self._settled = model.obs_dim, False

    def observe(
        self,
        time: Any,
        *,
        rate: Any = None,
        dY: Any = None,
        snapshot: Any = None,
        variance: Any = None,
    ) -> None:
        """Take in the data up to `time`, which may be an array with a row of data for each entry.

        Give the mean reading or the increment since the last time, or a `snapshot` with any
        `variance`. In place of all these, `time` may be a `Points`. NaN means not observed.
        """
        if not isinstance(time, Instants):
            with self._comm.agree():
                _require_numbers("time", time)
            if np.ndim(time) == 0:  # One row of a labelled table is a table too.
                time, rate, dY, snapshot = _as_rows(time, rate, dY, snapshot)
        if snapshot is None and variance is None and not isinstance(time, Instants):
            self._continue(time, rate, dY)
        else:
            with self._comm.agree():
                data = time
                if not isinstance(time, Instants):
                    if np.ndim(time) == 0 and snapshot is not None:
                        time, snapshot = [time], np.ma.atleast_1d(with_masks(snapshot))[None]
                    data = Observations(
                        time, rate=rate, dY=dY, snapshot=snapshot, variance=variance
                    )
                if getattr(data, "axes", ()) or (
                    data.dim and (data.labels.names or data.labels.axes)
                ):
                    data = matched(data, self._model)
            self._take(data)
        self._settled = True

    def estimate(self) -> Estimate:
        """The estimate after the last snapshot or whole step. Its `time` says when that is."""
        if self._latest is None:
            self._latest = checked_estimate(self._estimator, self._comm)
            self._say([self._latest.notice] if self._latest.notice else [], "notice")
        return self._latest

    def close(self) -> None:
        """Release the MPI communicators that the terms use."""
        self._estimator.close()

    def _begin(self, stream: Stream | SnapshotStream) -> None:
        with self._comm.agree():
            problem = self._pose(stream)
        if self._settings.integrator == "auto":
            self._say(integrator_note(problem, self._plan), problem.integrator)
        self._stream, self._latest = stream, None
        self._estimator = launch(problem, self._plan, self._comm, quietly=hasattr(self, "_settled"))

    def _expect(self, kind: type[Stream | SnapshotStream], dim: int) -> Any:
        """The stream for this kind of data."""
        if not (isinstance(self._stream, kind) and self._stream.dim == dim):
            with self._comm.agree():
                if self._settled or dim not in (0, self._sensors):
                    raise InputError(
                        f"The new data have {dim} sensors; expected {self._sensors}, one for each "
                        "row of C."
                        if dim not in (0, self._sensors)
                        else "One filter takes one kind of data: continuous, snapshots or points."
                    )
            earlier = self._estimator
            self._begin(kind(dim, self._stream.start))
            earlier.close()
        return self._stream

    def _require_forcing(self, time: Any) -> None:
        if (b := self._estimator.problem.model.b) is not None and np.size(time):
            b.require_span(self._stream.start, float(np.max(time)))

    def _continue(self, time: Any, rate: Any, dY: Any) -> None:
        stream = self._expect(Stream, self._sensors)
        estimator, clock = self._estimator, self._estimator.clock
        with self._comm.agree():
            self._require_forcing(time)
            stream.extend(time, estimator.problem.model, rate=rate, dY=dY)
        steps = clock.step_at(stream.duration)
        tick = clock.length(steps, clock.level) / estimator.coarsest
        slack = min(float(time_tolerance(stream.start, stream.duration)), tick / 8)
        steps -= clock.offset(steps, clock.level) > stream.duration + slack
        if steps * estimator.coarsest > estimator.tick:
            self._latest = None
            estimator.advance(steps * estimator.coarsest)
        stream.forget(clock.offset(steps - 1, clock.level))

    def _take(self, data: Any) -> None:
        stream = self._expect(SnapshotStream, data.dim)
        estimator, clock, offsets = self._estimator, self._estimator.clock, data.time - stream.start
        with self._comm.agree():
            slack = 1e-9 * stream.duration + float(time_tolerance(stream.start, stream.duration))
            if offsets[0] < 0 or (stream.count and offsets[0] <= stream.duration + slack):
                limit = "the last snapshot" if stream.count else "start"
                raise InputError(
                    f"A reading at time {data.time[0]:.12g} is before {limit}, at "
                    f"{stream.start + stream.duration:.12g}. Give the data in order of time."
                )
            self._require_forcing(data.time)
            model, taper = estimator.problem.model, self._settings.taper
            found = survey_instants(data, model, taper, range(len(offsets)))
        self._say([text for text in found.warnings if "no reading up to" not in text], "data")
        self._latest = None
        for k, offset in enumerate(offsets.tolist()):
            if offset > 0:
                clock.extend(offset)
            stream.add(offset, data.snapshot(k))
            estimator.advance(estimator.tick_at(offset))
            clock.forget()

    def _say(self, messages: list[str], topic: str) -> None:
        """Warn once of each topic."""
        if messages and topic not in self._said:
            self._said.add(topic)
            warn(messages, self._comm, depth=5)
