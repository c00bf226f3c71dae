"""A cache whose limit is in bytes."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Value = TypeVar("Value")

_ENTRY_OVERHEAD = 1024


class Cache(Generic[Value]):
    """Drops the least recently used values beyond `budget` bytes, but never the latest."""

    def __init__(self, budget: int, size_of: Callable[[Value], int]) -> None:
        self._room = budget
        self._size_of = size_of
        self._values: OrderedDict[Hashable, Value] = OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the value stored under `key`, computing it if there is none."""
        if key in self._values:
            self._values.move_to_end(key)
            return self._values[key]
        value = self._values[key] = compute()
        self._room -= self._size_of(value) + _ENTRY_OVERHEAD
        while self._room < 0 and len(self._values) > 1:
            self.drop(next(iter(self._values)))
        return value

    def drop(self, key: Hashable) -> None:
        """Forget the value stored under `key`."""
        self._room += self._size_of(self._values.pop(key)) + _ENTRY_OVERHEAD
