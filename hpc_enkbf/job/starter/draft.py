"""A job file as it is written: keys, remarks, and the questions that the files leave open."""

import json
import os
import re
import textwrap
from pathlib import Path
from typing import Any

BLANK = "FILL_IN"
"""It is no TOML, so a job cannot run while it has one."""


class Draft:
    """The lines of a job that will lie in `folder`."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._lines = folder, list[str]()
        self.questions: dict[str, str] = {}

    def table(self, name: str) -> None:
        """Begin the next."""
        self._table = name
        self._lines += ["", f"[{name}]"]

    def remark(self, text: str) -> None:
        """A comment, whose further lines are indented."""
        for line in text.splitlines():
            self._lines += textwrap.wrap(
                line,
                100,
                initial_indent="# ",
                subsequent_indent="#     ",
                break_long_words=False,
                break_on_hyphens=False,
            )

    def set(self, key: str, value: Any) -> None:
        """A key that is settled."""
        self._lines.append(f"{key} = {as_toml(value)}")

    def ask(self, key: str, question: str) -> None:
        """A key that the user must settle."""
        self.questions[f"{self._table}.{key}"] = question
        self.remark(question)
        self._lines.append(f"{key} = {BLANK}")

    def unsolved(self, fault: str) -> None:
        """A fault that no single key is known to mend."""
        self.questions[self._table] = fault
        self.remark(f"{fault}\nMend that, and remove the next line.")
        self._lines.append(BLANK)

    def path(self, path: Path | str) -> str:
        """As the job names it: from its own folder, unless that is the longer way."""
        whole = os.path.abspath(path)
        near = os.path.relpath(whole, os.path.abspath(self._folder))
        same = os.path.realpath(self._folder) == os.path.abspath(self._folder)
        return near if len(near) < len(whole) and (same or not near.startswith("..")) else whole

    def __str__(self) -> str:
        return "\n".join(self._lines) + "\n"


def as_toml(value: Any) -> str:
    """Text, numbers, and lists and tables of them."""
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    keys = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else as_toml(key) for key in value)
    pairs = (f"{key} = {as_toml(one)}" for key, one in zip(keys, value.values(), strict=True))
    return f"{{ {', '.join(pairs)} }}"


def some(names: Any, most: int = 20) -> str:
    """The first few, as a list in a sentence."""
    names = list(map(str, names))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)
