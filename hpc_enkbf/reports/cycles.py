"""The summary of one analysis, or of many."""

from collections.abc import Sequence
from pathlib import Path

from hpc_enkbf.storage.cycle import Record


def describe_cycles(folders: Sequence[Path]) -> str:
    """A line for each."""
    found = ((folder, Record.of(folder)) for folder in folders)
    return "\n".join(f"{at}: {one.members} members, by {one.analysis}" for at, one in found if one)
