"""The kernels, bound to one layout and to the buffers of one size of ensemble."""

from collections.abc import Sequence

import numpy as np

from hpc_enkbf.core import Floats
from hpc_enkbf.kernels.sweep import SWEEPS, Arrays
from hpc_enkbf.kernels.tables import Batch, Rule, Tables, Tiles
from hpc_enkbf.methods.bucy.forecaster import Forecaster
from hpc_enkbf.methods.bucy.fused.layout import Layout
from hpc_enkbf.methods.bucy.inputs import StepInputs
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.parallel import Members

NOTHING = Batch(np.empty((0, 0)), np.empty(0))


class Sweeper:
    """An update writes the new particles to `spare` and, if asked, their fresh noise to `kick`."""

    def __init__(self, forecaster: Forecaster, members: Members, gain: bool, kick: bool) -> None:
        """With `gain`, the sweep computes that too."""
        self._forecaster, self._members = forecaster, members
        self.spare = empty_batch(forecaster.model.dim, members.count)
        self.kick = empty_batch(forecaster.model.dim, members.count * kick)
        self._use(forecaster.with_gain if gain else forecaster.without_gain)

    def _use(self, layout: Layout) -> None:
        forecaster, members, variant = self._forecaster, self._members, self._forecaster.variant
        self.layout, (self.work, panel) = layout, layout.work(members.count)
        flags = variant.perturbed, forecaster.costs.tamed, forecaster.settings.taper is not None
        sizes, centred = (members.size, members.count, panel), bool(forecaster.settings.centred)
        self._rule = Rule(0.0, *sizes, variant.slope, *flags, centred)

    def run(
        self,
        phases: int,
        ensemble: Ensemble,
        inputs: StepInputs,
        rows: range,
        observed: Sequence[Batch] = (),
        drift: Floats = NOTHING.values,
    ) -> int:
        """Sweep these rows of `inputs`, from the ensemble's next step on. See `kernels.sweep`.

        An ensemble takes the rows in order, from the first.
        """
        if observed and isinstance(self.layout.tables, Tiles):  # They apply H themselves.
            self._use(self._forecaster.by_patches)
        tables, work, sweep = self.layout.tables, self.work, SWEEPS[type(self.layout.tables)]
        if observed and isinstance(tables, Tables):
            tables = tables._replace(H=self._forecaster.no_H)
        seen, kicks = [*observed, NOTHING, NOTHING][:2]
        arrays = Arrays(ensemble.state, self.spare, self.kick, drift, seen, kicks, ensemble.tally)
        draw = ensemble.draw._replace(step=(ensemble.steps - rows.start) * ensemble.draw.span)
        rule = self._rule._replace(dt=inputs.stretch.dt)
        given = tables, work, rule, arrays, inputs.rows, draw, rows.start, rows.stop
        # Only Python's own arrays are new after the first row.
        call = sweep.again if rows.start and not (observed or len(drift)) else sweep
        return call(phases, *given)

    def commit(self, ensemble: Ensemble, steps: int) -> None:
        """Count steps, each of which swapped the state and the spare."""
        ensemble.steps += steps
        if steps % 2:
            ensemble.state, self.spare = self.spare, ensemble.state
