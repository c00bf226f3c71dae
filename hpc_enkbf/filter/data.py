"""Another import path for `hpc_enkbf.observations.whitening.steps`."""

from hpc_enkbf.observations.whitening.steps import StepData, step_data

__all__ = ["StepData", "step_data"]
