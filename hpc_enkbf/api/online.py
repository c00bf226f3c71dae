"""A filter that takes observations as they come."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from hpc_enkbf.api.messages import warn
from hpc_enkbf.api.streams import (
    SnapshotStream,
    Stream,
    batch_of,
    likely_stream,
    starting,
    stream_for,
)
from hpc_enkbf.core import InputError
from hpc_enkbf.core.time_axis import axis_of
from hpc_enkbf.estimators import Estimate, Projection, Request
from hpc_enkbf.estimators.multilevel.advice import cycle_note, integrator_note
from hpc_enkbf.methods import DEFAULTS, FilterSettings, Phi, Report
from hpc_enkbf.models import Model
from hpc_enkbf.models.hierarchy import Hierarchy
from hpc_enkbf.parallel import Comm, nodes
from hpc_enkbf.run.driver import checked_estimate
from hpc_enkbf.run.setup import set_up, with_analysis, with_integrator
from hpc_enkbf.twin.simulation import Simulation


class OnlineFilter:
    """A filter that takes one kind of data as they come: continuous, snapshots or points.

    It gives the numbers that `run_filter` would, in memory that does not grow. With continuous data
    it advances in whole steps of level `first`, and holds back data that do not fill one yet. An
    "auto" integrator is chosen for the steps that the data make, and again if later data make
    longer ones, with a warning if it changes.

    Args:
        model: A `Model` or a `Hierarchy`.
        settings: A `FilterSettings`, by default `FilterSettings()`.
        first, particles: The coarsest level, and the ensemble size at it and at each finer one.
            For a hierarchy `first` is by default 0.
        replicas: Copies of each term, a number (by default 1) or one per level. Two give `stderr`.
        start: The time at which the prior holds, by default 0. It may be a date, which is then time
            0. Otherwise the first batch with dates sets the time axis for all later ones.
        time_unit: With a date as `start`, the model's unit, such as "days". By default None.
        unit, seed: Level l steps by at most unit · 2^-l; the noise's seed. By default 1 and 0.
        phi, components, forecast: What to report, as in `run_filter`. By default every state.
        lag: For how long later data correct each `estimate`, in its `smoothed`. Memory grows with
            the number of those in that time. By default there is no smoother.
        comm, state_shards: The ranks and their layout, as in `run_filter`. By default one process.

    Example:
        >>> model = Model(A=-1.0, C=1.0, R1=1.0, R2=0.5, m0=[0.0, 0.0], P0=1.0)
        >>> online = OnlineFilter(model, first=4, particles=64)
        >>> online.observe(0.5, rate=[0.3, -0.1])
        >>> online.estimate().time, online.estimate().mean.shape
        (0.5, (2,))
    """

    def __init__(
        self,
        model: Model | Hierarchy,
        *,
        first: int | None = None,
        particles: int | Sequence[int],
        replicas: int | Sequence[int] = 1,
        settings: FilterSettings = DEFAULTS,
        start: Any = 0.0,
        unit: float = 1.0,
        seed: int = 0,
        phi: Phi | None = None,
        components: Sequence[int] | None = None,
        forecast: bool = False,
        comm: Any = None,
        state_shards: int | None = None,
        time_unit: Any = None,
        lag: Any = None,
    ) -> None:
        self._comm, self._said, self._settled = Comm(comm), set[str](), False
        self._latest: Estimate | None = None
        self._request = Request(
            model=model,
            data=Simulation(seed),  # until a stream takes its place
            settings=settings,
            seed=seed,
            unit=unit,
            report=Report(
                phi, None if components is None else tuple(components), forecast, lag=lag
            ),
            endless=True,
            first=first,
            particles=particles,
            replicas=replicas,
            state_shards=state_shards,
        )
        with self._comm.agree():
            start, self._axis = starting(start, time_unit)
        expected = self._begin(likely_stream(self._request, start, self._axis))
        self._warned = expected.warnings
        self._say(expected.warnings, "plan", depth=4)

    def observe(
        self,
        time: Any,
        *,
        rate: Any = None,
        dY: Any = None,
        snapshot: Any = None,
        variance: Any = None,
    ) -> None:
        """Take in the data up to a time. NaN means not observed.

        Args:
            time: A number or date; n of them, with a row of data for each; or a `Points`, alone.
            rate, dY, snapshot: One of the mean reading since the last time, the increment since
                then, and the reading at this instant. It is shaped (d_y,), or (n, d_y).
            variance: That of a snapshot's errors: a number, (d_y,) or (n, d_y). By default R2.
        """
        values = {"rate": rate, "dY": dY, "snapshot": snapshot, "variance": variance}
        with self._comm.agree():
            data = batch_of(time, values, self._stream.end, self._request.model, self._axis)
            if (b := self._estimator.problem.model.b) is not None:
                b.require_span(self._stream.start, float(data.time[-1]))
        self._expect(stream_for(data, self._stream.start, self._axis))
        stream, clock = self._stream, self._estimator.clock
        with self._comm.agree():
            self._say(stream.extend(data, self._estimator.problem, clock), "data")
        self._say(cycle_note(self._estimator.problem, self._estimator.plan, data), "cycle")
        self._axis = self._axis if self._axis.epoch else axis_of(data)
        if not self._settled:
            self._choose_analysis()
        self._settled = True
        self._keep_stable()
        steps = stream.steps(clock, self._estimator.coarsest)
        before = self._estimator.tick, self._estimator.data.due()
        self._estimator.advance(steps * self._estimator.coarsest)
        if before != (self._estimator.tick, self._estimator.data.due()):
            self._latest = None
        stream.forget(clock, steps)

    def estimate(self) -> Estimate:
        """The estimate after the last snapshot or whole step. Its `time` says when that is."""
        if self._latest is None:
            self._latest = checked_estimate(self._estimator, self._comm)
            self._say([self._latest.notice] if self._latest.notice else [], "notice")
        return self._latest

    @property
    def analysis(self) -> str:
        """The analysis in use, as in `Result`."""
        return self._estimator.problem.method.analysis

    def close(self) -> None:
        """Release the MPI communicators that the terms use."""
        self._estimator.close()

    def _begin(self, stream: Stream | SnapshotStream) -> Projection:
        machines = nodes(self._comm)
        with self._comm.agree():
            setup = set_up(replace(self._request, data=stream), self._comm, machines)
        expected = setup.admit(self._comm, machines)
        self._estimator = setup.start(self._comm)
        self._stream, self._chosen = stream, "filter.integrator" in setup.left_open
        self._latest, self._longest = None, 0.0
        return expected

    def _expect(self, stream: Stream | SnapshotStream) -> None:
        """The first data settle the kind."""
        if (type(stream), stream.dim) == (type(self._stream), self._stream.dim):
            return
        with self._comm.agree():
            if stream.dim not in (0, sensors := self._request.model.obs_dim):
                raise InputError(
                    f"The new data have {stream.dim} sensors; expected {sensors}, one for each row "
                    "of C. Give NaN for a sensor that has no reading."
                )
            if self._settled:
                raise InputError(
                    "One filter takes one kind of data: continuous, snapshots or points."
                )
        earlier, estimated = self._estimator, self._latest is not None
        found = [one for one in self._begin(stream).warnings if one not in self._warned]
        self._say(found, "kind of data", depth=5)
        earlier.close()
        if estimated:  # A smoother keeps that output.
            self.estimate()

    def _choose_analysis(self) -> None:
        """Points say only now how many they are."""
        if self._request.settings.analysis == "auto":
            old = self._estimator.problem
            new = with_analysis(old.changed(analysis="auto"), self._estimator.plan)
            if new.settings != old.settings:
                self._estimator = self._estimator.continued_as(new)

    def _keep_stable(self) -> None:
        """Choose the integrator again whenever the data bring longer steps than any before."""
        old, plan, clock = self._estimator.problem, self._estimator.plan, self._estimator.clock
        if not (self._chosen and clock.steps and clock.longest_taken > self._longest * 1.000001):
            return
        self._longest, problem = clock.longest_taken, with_integrator(old, plan)
        notes = integrator_note(problem, plan)
        if problem.integrator != old.integrator:
            if self._estimator.tick:
                notes = [
                    f'the integrator changes from "{old.integrator}" to "{problem.integrator}", '
                    "because the new data make longer steps. Set it, to keep one throughout."
                ]
            self._estimator = self._estimator.continued_as(problem)
        self._say(notes, problem.integrator, depth=5)

    def _say(self, messages: Sequence[str], topic: str, depth: int = 4) -> None:
        """Warn once of each topic."""
        if messages and topic not in self._said:
            self._said.add(topic)
            warn(messages, self._comm, depth)
