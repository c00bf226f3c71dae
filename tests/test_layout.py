from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_enkbf.multilevel.layout import share_out

TASKS = st.lists(st.tuples(st.floats(0.01, 100), st.integers(1, 40)), min_size=1, max_size=12)


@settings(derandomize=True, deadline=None, database=None)
@given(TASKS, st.integers(1, 70))
def test_every_task_runs_once_within_its_limit(tasks, ranks):
    costs, limits = zip(*tasks, strict=True)
    schedule = share_out(costs, limits, ranks)
    assert sorted(task for task, _ in schedule) == list(range(len(tasks)))
    for task, group in schedule:
        assert 1 <= len(group) == len(set(group) & set(range(ranks))) <= limits[task]


def test_ranks_go_in_proportion_to_cost():
    schedule = dict(share_out([4.0, 2.0, 1.0], [99] * 3, 14))
    assert [len(schedule[task]) for task in range(3)] == [8, 4, 2]
    assert sorted(rank for group in schedule.values() for rank in group) == list(range(14))


def test_few_ranks_carry_equal_loads():
    costs, load = [7.0, 1.0, 1.0, 0.5, 0.5], Counter()
    for task, group in share_out(costs, [99] * 5, 2):
        load.update(dict.fromkeys(group, costs[task] / len(group)))
    assert load == {0: 5.0, 1: 5.0}
