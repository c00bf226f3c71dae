"""One pass over snapshots or points before a run: what they hold, and which cannot act."""

from collections import Counter

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError
from hpc_enkbf.models import Model, likely_cause, reach_warnings
from hpc_enkbf.observations.instants import Instants, Snapshot
from hpc_enkbf.observations.survey import Extremes, Survey, code_warnings, missing_warnings
from hpc_enkbf.observations.whitening.readings import Network
from hpc_enkbf.space import Localization, Space
from hpc_enkbf.space.layout import OUTSIDE, REASONS


def survey_instants(
    data: Instants, model: Model, taper: Localization | None, numbers: range
) -> Survey:
    """Read these snapshots. Raises `InputError` if a run could not use them."""
    network, origin = Network(model), getattr(data, "origin", "the twin")
    used = outside = entries = 0
    extremes, cause = Extremes(), ""
    unreached, reasons = list[str](), Counter[str]()
    for k in numbers:
        snapshot = data.snapshot(k)
        values = snapshot.values[~np.isnan(snapshot.values)]
        extremes.add(values)
        used, entries = used + len(values), entries + len(snapshot.values)
        if snapshot.coords is None:
            continue
        readings = network.readings(snapshot)
        outside += readings.outside
        if readings.outside and snapshot.C is None and model.space is not None:
            assert readings.rows is not None
            lost = np.delete(np.arange(len(snapshot.coords)), readings.rows)
            fields = None if snapshot.fields is None else snapshot.fields[lost]
            reasons.update(
                REASONS[model.space.interpolator.reasons(snapshot.coords[lost], fields)].tolist()
            )
        if readings.outside and not cause:
            cause = why_outside(model.space, snapshot)
        if taper is not None and readings.coords is not None and readings.count and not unreached:
            what = f"readings at time {data.start + data.offset(k):.12g}"
            unreached = reach_warnings(taper, model, readings.C, readings.coords, what)
    warnings = [*code_warnings(origin, extremes), *unreached, *getattr(data, "notes", ())]
    warnings += missing_warnings(origin, entries - used, entries) if used else []
    if outside:
        text = f"{outside:,} of the {used:,} readings in {origin} lie outside the domain"
        if set(reasons) - {REASONS[OUTSIDE]}:
            text += " (" + ", ".join(f"{n:,} {why}" for why, n in reasons.most_common()) + ")"
        if outside == used:
            raise InputError(f"All {text.partition(' of the ')[2]}. {cause}")
        warnings.append(f"{text}, and are left out. {cause}")
    elif not used:
        warnings.append(f"{origin} has no reading up to the horizon, so the run is a forecast.")
    line = f"{len(numbers):,} snapshots with {used:,} readings"
    return Survey((f"{line} {extremes}".rstrip(),), tuple(warnings))


def why_outside(space: Space | None, snapshot: Snapshot) -> str:
    """The likely cause, as sentences."""
    if snapshot.C is not None:
        return "Their rows of C are zero."
    assert snapshot.coords is not None and space is not None
    interpolate = space.interpolator
    reasons = interpolate.reasons(snapshot.coords, snapshot.fields)
    if not len(lost := np.flatnonzero(reasons == OUTSIDE)[:2000]):
        return (
            f"One is at {snapshot.coords[(k := reasons.argmax())]}, which is {REASONS[reasons[k]]}."
        )
    fields = None if snapshot.fields is None else snapshot.fields[lost]
    coords = snapshot.coords[lost]

    def works(at: Floats) -> Flags:
        possible = space.metric != "sphere" or (np.abs(at[:, :2]) <= [720, 90]).all()
        return interpolate.reasons(at, fields) == 0 if possible else np.zeros(len(at), bool)

    cause = likely_cause(space, coords, works)
    corners = np.nanmin(space.coords, axis=0), np.nanmax(space.coords, axis=0)
    cause = cause or "Check their units, the order of their axes and the longitude convention."
    return f"One is at {coords[0]}, and the states span {corners[0]} to {corners[1]}. {cause}"
