"""The other members of an ensemble, from the name of one."""

import glob
import re
from collections.abc import Iterator
from pathlib import Path


def families(member: Path) -> Iterator[dict[str, list[Path]]]:
    """By their pattern, the files whose paths differ from this one's in a single number.

    First come those of the numbers in its name, and then of the last two folders that it names.
    """
    parts = member.absolute().parts
    for k in range(len(parts))[::-1][: min(len(member.parts), 3)]:
        found = {}
        for number in re.finditer(r"\d+", parts[k]):
            head = str(Path(*parts[:k], "_"))[:-1] + parts[k][: number.start()]
            tail = "/".join([parts[k][number.end() :], *parts[k + 1 :]])
            alike = re.compile(rf"{re.escape(head)}\d+{re.escape(tail)}")
            patterns = [
                glob.escape(head) + middle + glob.escape(tail)
                for middle in ("*", "[0-9]" * len(number[0]), "[0-9]*", "*[0-9]")
            ]
            files = sorted(filter(alike.fullmatch, glob.glob(patterns[0])))
            exact = (one for one in patterns if sorted(glob.glob(one)) == files)
            if len(files) > 1:
                found[next(exact, patterns[0])] = list(map(Path, files))
        yield found
