"""The other members of an ensemble, from the name of one."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path

from hpc_enkbf.io.several import matches


def families(member: Path) -> Iterator[dict[str, list[Path]]]:
    """By their pattern, the files whose paths differ from this one's in a single number.

    First come those of the numbers in its name, and then of the last two folders that it names.
    """
    parts = member.absolute().parts
    for k in range(len(parts))[::-1][: min(len(member.parts), 3)]:
        found = {}
        for number in re.finditer(r"\d+", parts[k]):
            folder, head = Path(*parts[:k]), parts[k][: number.start()]
            tail = "/".join([parts[k][number.end() :], *parts[k + 1 :]])
            alike = re.compile(rf"{re.escape(head)}\d+{re.escape(tail)}")
            patterns = [
                folder / (glob.escape(head) + middle + glob.escape(tail))
                for middle in ("*", "[0-9]" * len(number[0]), "[0-9]*", "*[0-9]")
            ]
            every = sorted(matches(patterns[0]))
            files = [one for one in every if alike.fullmatch(str(one.relative_to(folder)))]
            exact = (one for one in patterns if sorted(matches(one)) == files)
            if len(files) > 1:
                found[str(next(exact, patterns[0]))] = files
        yield found
