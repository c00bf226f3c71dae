"""Read by every Python that a test starts, since conftest.py puts this folder on the path.

Such a process does little but import, and would spend a quarter of that time looking for cycles
among the modules' objects.
"""

import gc

gc.set_threshold(100_000)
