"""Compare single-level, the paper's multilevel method and ours, against the exact filter."""

from .design import StudySpec
from .execute import run_study
from .store import describe_study, is_study, require_same_study, write_study

__all__ = [
    "StudySpec",
    "describe_study",
    "is_study",
    "require_same_study",
    "run_study",
    "write_study",
]
