"""A forecast that links the states to the parameters only as the model does.

A second ensemble starts each step with the parameters' part taken out, and gets the same noise.
Whatever slopes it has afterwards are chance, from the noise or from chaos, and both lose them.
"""

from dataclasses import replace

import numpy as np

from hpc_enkbf.kernels.tables import Inputs
from hpc_enkbf.methods.bucy.inputs import StepInputs
from hpc_enkbf.methods.bucy.step import Step
from hpc_enkbf.methods.ensemble import Ensemble, empty_batch
from hpc_enkbf.methods.parameters.regression import Regression
from hpc_enkbf.space import Subdomain


class TrackedStep:
    """Around a `step` with no sensors. It keeps nothing from one step to the next."""

    def __init__(self, step: Step, subdomain: Subdomain, regression: Regression) -> None:
        self._step, self._subdomain, self._regression = step, subdomain, regression

    @staticmethod
    def seconds(states: float, size: int) -> float:
        """The projected core-seconds that it adds to the two steps."""
        return 3e-4 + 1e-8 * states * size

    def rest(self) -> None:
        """As the step's own."""
        self._step.rest()

    def take_failure(self) -> str:
        """As the step's own."""
        return self._step.take_failure()

    def start(self, ensemble: Ensemble) -> None:
        """Take the chance out of the slopes that the prior's draws have. Collective."""
        regression, state = self._regression, ensemble.state
        anomalies, basis = regression.anomalies(state), regression.basis(state)
        others = np.ones(len(anomalies))
        others[regression.rows] = 0.0
        owned = others * (np.arange(len(others)) < self._subdomain.own)
        share = regression.beyond_chance(anomalies, basis, owned)
        anomalies -= regression.slopes(anomalies, basis) @ share @ basis
        ensemble.particles[:] -= others[:, None] * regression.chance(anomalies, basis)
        ensemble.confine(self._subdomain.bounds)
        self._subdomain.fill(*state)

    def advance(self, ensemble: Ensemble, inputs: StepInputs) -> bool:
        """As the step's own."""
        control = replace(ensemble, state=empty_batch(len(ensemble.state.mean), ensemble.count))
        with np.errstate(all="ignore"):
            try:
                steps = (_single(inputs, k) for k in range(inputs.stretch.count))
                return all(self._advance(ensemble, control, one) for one in steps)
            except np.linalg.LinAlgError:
                return False

    def _advance(self, ensemble: Ensemble, control: Ensemble, inputs: StepInputs) -> bool:
        regression, state, rows = self._regression, ensemble.state, self._regression.rows
        basis = regression.basis(state)
        control.state.values[:], control.state.mean[:] = state
        regression.remove(control.state, basis)
        regression.fix(control.state)
        self._subdomain.fill(*control.state)
        if not (self._step.advance(ensemble, inputs) and self._step.advance(control, inputs)):
            return False
        # The parameters' own noise comes first, since it turns the basis.
        unrelated = regression.anomalies(control.state)
        ensemble.particles[rows] -= regression.chance(unrelated[rows], basis)
        unrelated[rows] = 0.0
        turned = regression.basis(ensemble.state)
        ensemble.particles[:] -= regression.chance(unrelated, turned)
        if kept := ensemble.kept:
            unrelated = regression.anomalies(kept)
            unrelated -= regression.slopes(unrelated, basis) @ basis
            kept.values[:, : ensemble.count] -= regression.chance(unrelated, turned)
        ensemble.confine(self._subdomain.bounds)
        self._subdomain.fill(*ensemble.state)
        return True


def _single(inputs: StepInputs, k: int) -> StepInputs:
    stretch = inputs.stretch._replace(first=inputs.stretch.first + k, count=1)
    rows = Inputs._make(one[k : k + 1] if len(one) > 1 else one for one in inputs.rows)
    return inputs._replace(stretch=stretch, rows=rows)
