"""The localized step beside NumPy and SciPy, on one core: `python -m benchmarks.steps`."""

from threadpoolctl import threadpool_limits

from hpc_enkbf.filter.settings import FilterSettings
from hpc_enkbf.model import Localization, advection_diffusion

from .baseline import NumpyFilter
from .timing import DT, our_steps, race


def main() -> None:
    dim, size, taper = 100_000, 128, Localization("gaspari-cohn", 4.0)
    model = advection_diffusion(dim)
    settings = FilterSettings("vanilla", "euler", "plain", localization=taper)
    ours, theirs = our_steps(model, settings, size), NumpyFilter(model, settings, size, DT).step
    with threadpool_limits(1):
        seconds = race({"ours": ours, "NumPy": theirs}, rounds=7)
    for name, value in seconds.items():
        print(f"{name}: {1e9 * value / (dim * size):.2f} ns per particle-component-step")
    print(f"ratio: {seconds['NumPy'] / seconds['ours']:.1f}")


if __name__ == "__main__":
    main()
