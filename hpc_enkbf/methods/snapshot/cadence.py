"""Tell an outage from the usual wait for a snapshot, by the times so far alone."""

_SLACK = 0.01
"""How far, in steps of a regular record, an interval may be from a whole number of them."""
_OUTAGE = 5.0
"""In an irregular record, an interval this many times the longest so far is an outage."""


class Cadence:
    """Takes the intervals between snapshots in order. An outage counts as one usual interval.

    While all intervals are whole multiples of one, the record is regular and rows were left out.
    """

    def __init__(self) -> None:
        self.seen = 0
        self._step = self._longest = self._last = 0.0
        self._regular = True

    def counted(self, interval: float) -> float:
        """How much of the next interval inflation acts on."""
        self.seen, last, self._last = self.seen + 1, self._last, interval
        if not self._step:
            self._step = self._longest = interval
            return interval
        short, long = sorted((interval, self._step))
        steps = long / short
        self._regular &= abs(steps - round(steps)) < _SLACK and self._step < _OUTAGE * interval
        if self._regular:
            self._step = self._longest = short
            return interval if interval < 1.5 * short else short
        if min(interval, last) <= _OUTAGE * self._longest < interval:  # Two in a row are the pace.
            return self._longest
        self._longest = max(self._longest, interval)
        return interval
