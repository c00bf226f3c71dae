"""Write the job."""

from pathlib import Path

from hpc_enkbf.core import InputError
from hpc_enkbf.job.starter.draft import BLANK, Draft
from hpc_enkbf.job.starter.ensemble import describe_ensemble, describe_filter
from hpc_enkbf.job.starter.readings import describe_readings
from hpc_enkbf.storage.durable import storing


def write_job(member: Path, readings: Path, job: Path, grid: Path | None = None) -> str:
    """Never over an existing file. Returns what is left to do."""
    if job.exists() or job.is_symlink():
        raise InputError(f"{job} exists. Remove it, or name another file with --out.")
    if not job.parent.is_dir():
        raise InputError(f"--out is {job}, but there is no folder {job.parent}. Create it.")
    if grid and not grid.is_file():
        raise InputError(f"--grid is {grid}, but there is no such file. Correct the path.")
    draft = Draft(job.parent)
    draft.remark(f"For `enkbf check {job.name}`, and then `enkbf analyse {job.name}`.")
    ensemble = describe_ensemble(draft, member, grid)
    describe_readings(draft, readings, ensemble)
    describe_filter(draft, ensemble.space)
    draft.table("output")
    draft.set("folder", "analysis")
    draft.remark("increments = true\nstatistics = true    # the mean and spread, before and after")
    with storing(str(job)), job.open("x", encoding="utf-8") as file:
        file.write(str(draft))
    if not draft.questions:
        return f"Wrote {job}. Read it, and then run: enkbf check {job}"
    lines = [f"  {key}: {question}" for key, question in draft.questions.items()]
    head = f"Wrote {job}. Settle each {BLANK} in it, and then run: enkbf check {job}"
    return "\n".join([head, *lines])
