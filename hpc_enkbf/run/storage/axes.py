"""Named dimensions and coordinates, which let netCDF readers such as xarray open a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_enkbf.multilevel import Problem
from hpc_enkbf.multilevel.diagnostics import WINDOWS
from hpc_enkbf.multilevel.report import tracked_sensors
from hpc_enkbf.observations.forecast import recorded

_PREFIXES = {"sensor": "sensor", "innovation": "window", "phi": "quantity"}


def add_dimension(group: h5py.Group, name: str, values: NDArray[np.generic]) -> h5py.Dataset:
    """Store a dimension and its coordinate as an HDF5 dimension scale."""
    scale = group.create_dataset(name, data=values)
    scale.make_scale(name)
    return scale


@dataclass(frozen=True)
class Axes:
    """Labels of each dimension but time, the states' places, and what the data call things."""

    labels: dict[str, NDArray[np.generic]] = field(default_factory=dict)
    places: dict[str, NDArray[np.generic]] = field(default_factory=dict)
    time: dict[str, str] = field(default_factory=dict)
    sensor_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, problem: Problem) -> "Axes":
        """The axes of a problem's estimates."""
        model, states = problem.model, problem.report.states(problem.model)
        labels = {"state": states, "sensor": tracked_sensors(model), "window": np.array(WINDOWS)}
        if not model.obs_dim:
            del labels["sensor"]
        if problem.report.phi is not None:
            labels["quantity"] = np.arange(problem.report.quantities(model))
        columns = [] if model.state_coords is None else list(model.state_coords[states].T)
        names = "xyz" if len(columns) <= 3 else [f"x{k}" for k in range(len(columns))]
        time = getattr(recorded(problem.source), "time_attributes", {})
        known = getattr(recorded(problem.source), "names", ())
        sensors = tuple(known[k] for k in labels["sensor"]) if known else ()
        return cls(dict(labels), dict(zip(names, columns, strict=False)), time, sensors)

    def attach(self, file: h5py.File, fields: Iterable[str]) -> None:
        """Add the coordinates to a file, and name the dimensions of its fields."""
        file["time"].make_scale("time")
        file["time"].attrs.update(self.time)
        scales = {name: add_dimension(file, name, values) for name, values in self.labels.items()}
        for name, values in self.places.items():
            file.create_dataset(name, data=values).dims[0].attach_scale(scales["state"])
        if self.sensor_names:
            texts = file.create_dataset(
                "sensor_name", data=self.sensor_names, dtype=h5py.string_dtype()
            )
            texts.dims[0].attach_scale(scales["sensor"])
        for dataset in (file[name] for name in fields if name != "time"):
            dataset.dims[0].attach_scale(file["time"])
            axis = _PREFIXES.get(dataset.name[1:].partition("_")[0], "state")
            if dataset.ndim == 2 and axis in scales:
                dataset.dims[1].attach_scale(scales[axis])
                if axis == "state" and self.places and dataset.parent == file:
                    dataset.attrs["coordinates"] = " ".join(self.places)
