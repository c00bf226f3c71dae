"""Compare single-level, the paper's multilevel method and ours, against the exact filter."""

from hpc_enkbf.study.design import StudySpec
from hpc_enkbf.study.execute import run_study
from hpc_enkbf.study.store import describe_study, is_study, require_same_study, write_study
