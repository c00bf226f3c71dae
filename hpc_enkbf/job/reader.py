"""From the bytes of a job file to a validated `Job`."""

import re
import tomllib
from pathlib import Path

from pydantic import ValidationError

from hpc_enkbf.core import InputError
from hpc_enkbf.io.text.decoding import decode
from hpc_enkbf.job.analysis_schema import AnalysisJob
from hpc_enkbf.job.messages import explain
from hpc_enkbf.job.schema import Job
from hpc_enkbf.job.starter.draft import BLANK

LARGEST_JOB = 2**20

# What a line that TOML rejects may contain, and the fix.
_SYNTAX_HINTS = (
    (BLANK, f"Settle its {BLANK}, as the comment above that line asks."),
    (r"[“”‘’]", "Use straight quotes."),
    (r"\u00a0", "Replace the no-break space by an ordinary one."),
    (r'"[^"]*\\', "Write paths with / or inside single quotes."),
    (r"=\s*-?\d+,\d", "Write numbers with a decimal point and no commas."),
    (r"=\s*[A-Za-z]", "Put text in quotes."),
)


def read_job(path: Path) -> Job:
    """Read and validate the job file at `path`. The files that it names are not opened."""
    if isinstance(job := read_any_job(path), AnalysisJob):
        raise InputError(f"{path} has an [ensemble] and no [model]. Give it to `enkbf analyse`.")
    return job


def read_any_job(path: Path, usual: type[Job | AnalysisJob] = Job) -> Job | AnalysisJob:
    """That of a run if it has a model, of an analysis if an ensemble, and else of the `usual`."""
    text = _read_text(path)
    if re.search(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){32}""", text):
        raise InputError(
            f"{path} has a key of over 32 parts. No job has one; check that it is a job file."
        )
    try:
        tables = tomllib.loads(text)
        kind = Job if "model" in tables else AnalysisJob if "ensemble" in tables else usual
        return kind.model_validate(tables)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_syntax_hint(error, text)}") from None
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error, kind)}") from None
    except RecursionError:
        raise InputError(
            f"{path} has lists or tables nested far too deeply. Flatten them."
        ) from None
    except ValueError:
        raise InputError(f"{path} has a whole number of thousands of digits. Correct it.") from None


def _read_text(path: Path) -> str:
    fix = "Give the path of a TOML job file."
    try:
        with path.open("rb") as file:
            raw = file.read(LARGEST_JOB + 1)
    except OSError as error:
        raise InputError(f"Cannot read the job {path}: {error.strerror}. {fix}") from None
    if raw.startswith(b"\x89HDF"):
        raise InputError(f"{path} is an HDF5 file, not a job. {fix}")
    if len(raw) > LARGEST_JOB:
        raise InputError(f"{path} is over 1 MiB, too large for a job. {fix}")
    try:
        text = decode(raw)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}, is in an unknown encoding. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is binary, or in an unknown encoding. Save the file as UTF-8.")
    return text


def _syntax_hint(error: tomllib.TOMLDecodeError, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    if place is None:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    hint = next((hint for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
    return f" The line is `{line.strip()}`. {hint}".rstrip()
