"""Where a pilot keeps its figures, and how it lets time pass."""

from collections.abc import Callable
from typing import Any

from hpc_enkbf.estimators.multilevel.pool import Pool
from hpc_enkbf.parallel import Comm


class Notes:
    """JSON values by name, alike on every rank. These stay in memory, and say nothing."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm
        self.known: dict[str, Any] = {}
        self.seconds = self.particle_steps = 0.0
        """What the measurements that were asked for cost, in projected core time and in steps."""

    def get(self, name: str, compute: Callable[[], Any]) -> Any:
        """The figures called `name`, computed only if they are new. Collective."""
        if name not in self.known:
            self.known[name] = compute()
        return self.known[name]

    def advance(
        self, pool: Pool, tick: int, seconds: float, done: tuple[float, float] = (0, 1)
    ) -> None:
        """Advance to `tick` in about `seconds`, which is this part of a measurement. Collective."""
        pool.advance(tick)

    def say(self, line: str) -> None:
        """Tell the user of progress."""
