"""From a tolerance to a plan: a short pilot on part of the problem, and the cheapest plan."""

from hpc_enkbf.planning.goal import Goal, Planned
from hpc_enkbf.planning.notes import Notes
from hpc_enkbf.planning.pilot import LevelSample, measure_level
from hpc_enkbf.planning.planner import plan_for
