"""Named dimensions and coordinates, which let netCDF readers such as xarray open a result."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import h5py
import numpy as np
from numpy.typing import NDArray

from hpc_enkbf.core import Floats, Reckoning
from hpc_enkbf.diagnostics.innovations import WINDOWS
from hpc_enkbf.estimators import Problem
from hpc_enkbf.observations import recorded

_PREFIXES = {"sensor": "sensor", "innovation": "window", "phi": "quantity", "grid": "cell"}
_PREFIXES |= {"weights": "level", "inflation": "level"}
_MOST_SITES = 10**5


def add_dimension(group: h5py.Group, name: str, values: NDArray[np.generic]) -> h5py.Dataset:
    """Store a dimension and its coordinate as an HDF5 dimension scale."""
    scale = group.create_dataset(name, data=values)
    scale.make_scale(name)
    return scale


def stored_axis(result: h5py.File) -> Reckoning:
    """The time axis of a result."""
    attributes = dict(result["time"].attrs) if "time" in result else {}
    if "since" in attributes:
        return Reckoning.of(result["date"].attrs)._replace(unit="months", epoch=attributes["since"])
    return Reckoning.of(attributes)


@dataclass(frozen=True)
class Axes:
    """Labels of each dimension but time, the states' places, and what the data call things."""

    labels: dict[str, NDArray[np.generic]] = field(default_factory=dict)
    places: dict[str, NDArray[np.generic]] = field(default_factory=dict)
    time: dict[str, str] = field(default_factory=dict)
    sensor_names: tuple[str, ...] = ()
    maps: dict[str, tuple[str, Floats]] = field(default_factory=dict)  # more places, and their axis

    @classmethod
    def of(cls, problem: Problem) -> "Axes":
        """The axes of a problem's estimates."""
        model, states = problem.model, problem.report.states(problem.model)
        tracked = problem.report.tracked(model)
        labels = {"state": states, "sensor": tracked, "window": np.array(WINDOWS)}
        if not model.obs_dim:
            del labels["sensor"]
        if problem.hierarchy:
            labels["level"] = np.arange(len(problem.hierarchy))
        if problem.report.phi is not None:
            labels["quantity"] = np.arange(problem.report.quantities(model))
        rows = slice(None) if problem.report.components is None else states  # All need no copy.
        columns = [] if model.state_coords is None else list(model.state_coords[rows].T)
        names = "xyz" if len(columns) <= 3 else [f"x{k}" for k in range(len(columns))]
        time = getattr(recorded(problem.source), "time_attributes", {})
        known = getattr(recorded(problem.source), "names", ())
        sensors = tuple(known[k] for k in labels["sensor"]) if known else ()
        maps: dict[str, tuple[str, Floats]] = {}
        cells = model.grid.coords if model.grid is not None and model.to_grid is not None else None
        few = 0 < model.obs_dim < min(_MOST_SITES, model.dim if cells is None else len(cells))
        sites = model.obs_coords if few else None
        for axis, coords in ("cell", cells), ("site", sites):
            if coords is not None and (axis == "cell" or coords.shape[1] == 2):
                labels[axis] = np.arange(len(coords))
                for name, column in zip("xyz", coords.T, strict=False):
                    maps[f"{axis}_{name}"] = axis, column
        return cls(dict(labels), dict(zip(names, columns, strict=False)), time, sensors, maps)

    @staticmethod
    def axis_of(name: str) -> str:
        """The dimension of a field beside time, if it has one."""
        return _PREFIXES.get(name.removeprefix("smoothed_").partition("_")[0], "state")

    def attach(self, file: h5py.File, fields: Iterable[str]) -> None:
        """Add the coordinates to a file, and name the dimensions of its fields."""
        file["time"].make_scale("time")
        file["time"].attrs.update(self.time)
        if (reckoning := Reckoning.of(self.time)).unit == "months":  # which few readers can decode
            days, daily = reckoning.converted(file["time"][:], "days")
            file["time"].attrs.update(units="months", since=reckoning.epoch)
            file.create_dataset("date", data=days).attrs.update(daily.attributes())
            file["date"].dims[0].attach_scale(file["time"])
        scales = {name: add_dimension(file, name, values) for name, values in self.labels.items()}
        for name, values in self.places.items():
            file.create_dataset(name, data=values).dims[0].attach_scale(scales["state"])
        for name, (axis, column) in self.maps.items():
            file.create_dataset(name, data=column).dims[0].attach_scale(scales[axis])
        if self.sensor_names:
            string = h5py.string_dtype()
            texts = file.create_dataset("sensor_name", data=self.sensor_names, dtype=string)
            texts.dims[0].attach_scale(scales["sensor"])
        for dataset in (file[name] for name in fields if name != "time"):
            dataset.dims[0].attach_scale(file["time"])
            axis = self.axis_of(dataset.name[1:])
            if dataset.ndim == 2 and axis in scales:
                dataset.dims[1].attach_scale(scales[axis])
                if axis == "state" and self.places and dataset.parent == file:
                    dataset.attrs["coordinates"] = " ".join(self.places)
