"""What the processor that Numba compiles for can do."""

from typing import Any

import llvmlite.binding
import numba


def _features() -> list[str]:
    config: Any = numba.config
    if config.CPU_FEATURES is not None:
        return str(config.CPU_FEATURES).split(",")
    return str(llvmlite.binding.get_host_cpu_features().flatten()).split(",")


WIDE_REGISTERS = "+avx512f" in _features()
"""Whether several wide vectors fit in the registers. It affects only speed and rounding."""
