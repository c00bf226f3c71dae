"""Between the numbers that a netCDF variable stores and those that they stand for."""

from typing import Any

import numpy as np

from hpc_enkbf.core import Flags, Floats, InputError, attributes_of
from hpc_enkbf.io.netcdf.space import UNWRITTEN


class Packing:
    """That of one variable, whose stored numbers netCDF4 is told to leave as they are."""

    def __init__(self, variable: Any) -> None:
        import netCDF4

        variable.set_auto_maskandscale(False)
        stated, self._stored = attributes_of(variable), np.dtype(variable.dtype).newbyteorder("=")
        if self._stored.kind not in "fiu":
            raise InputError(f"{variable.name} holds {self._stored}; expected numbers.")
        unsigned = self._stored.kind == "i" and str(stated.get("_Unsigned")).lower() == "true"
        self._kind = np.dtype(f"u{self._stored.itemsize}") if unsigned else self._stored
        self._scale, self._offset = (
            float(np.ravel(stated.get(key, usual))[0])
            for key, usual in (("scale_factor", 1), ("add_offset", 0))
        )

        def numbers(*keys: str) -> Any:
            found = [one for key in keys for one in np.ravel(stated.get(key, []))]
            with np.errstate(all="ignore"):
                return np.array(found).astype(self._stored).view(self._kind)

        self._gaps = self._avoided = numbers("_FillValue", "missing_value")
        if "_FillValue" not in stated and self._stored.itemsize > 1:  # Some readers mask this.
            code = np.array([netCDF4.default_fillvals[self._stored.str[1:]]], self._stored)
            self._avoided = np.append(self._gaps, code.view(self._kind))
        own: Any = (np.finfo if self._kind.kind == "f" else np.iinfo)(self._kind)
        self._limits = float(own.min), float(own.max)
        low, high = [*numbers("valid_range"), own.min, own.max][:2]
        self._valid = (
            float([*numbers("valid_min"), low][0]),
            float([*numbers("valid_max"), high][0]),
        )
        self.single = self._kind == np.float32 and (self._scale, self._offset) == (1, 0)
        """Whether single precision holds its values exactly."""

    def gaps(self, stored: Any) -> Flags | None:
        """The cells that have no finite value, if there are any."""
        stored = self._view(stored)
        codes, low, high = self._gaps, stored.min(), stored.max()
        if float(low) > -UNWRITTEN and float(high) < UNWRITTEN:
            found, codes = np.False_, codes[(low <= codes) & (codes <= high)]
        else:
            found = ~(np.abs(stored) < UNWRITTEN)
        for code in codes[codes == codes]:
            found = found | (stored == code)
        return np.asarray(found) if found.any() else None

    def unpacked(self, stored: Any) -> Any:
        """Of cells that are no gaps."""
        stored = self._view(stored)
        if (self._scale, self._offset) == (1, 0):
            return stored
        return stored.astype(np.float64) * self._scale + self._offset

    def inside(self, values: Floats, low: Floats, high: Floats) -> Floats:
        """Those that rounding to whole numbers would take beyond a limit, one step further in."""
        if self._kind.kind == "f":
            return values
        steps = np.rint((values.astype(np.float64) - self._offset) / self._scale)
        rounded = steps * self._scale + self._offset
        return rounded + abs(self._scale) * (1.0 * (rounded < low) - (rounded > high))

    def packed(self, values: Floats, before: Any, what: str) -> Any:
        """As they are stored. The valid range binds them if it held what was stored `before`."""
        raw = (
            values
            if (self._scale, self._offset) == (1, 0)
            else (values - self._offset) / self._scale
        )
        raw, before = raw if self._kind.kind == "f" else np.rint(raw), self._view(before)
        (low, high), least, most = self._valid, float(raw.min()), float(raw.max())
        if not (low <= least and most <= high) and (before.min() < low or before.max() > high):
            low, high = self._limits
        with np.errstate(all="ignore"):
            stored = raw.astype(self._kind, copy=False)
        wrong: Any = np.False_ if low <= least and most <= high else ~((raw >= low) & (raw <= high))
        for code in (code for code in self._avoided if least <= code <= most):
            wrong = wrong | (stored == code) & (before != code)
        if wrong.any():
            ends = np.sort(np.array([low, high]) * self._scale + self._offset)
            raise InputError(
                f"The analysis of {what} no longer fits its packing in {wrong.sum():,} cells: one "
                f"is {values[wrong.argmax()]:.7g}, where its type and attributes allow "
                f"{ends[0]:.7g} to {ends[1]:.7g}, less the codes for a gap. Widen scale_factor or "
                "the valid range, store it as floats, or look for a wrong reading."
            )
        return stored.view(self._stored)

    def _view(self, stored: Any) -> Any:
        return np.asarray(stored, self._stored).view(self._kind)
