import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from l1pk_dask.runtime import RunOptions, parse_memory, working_memory
from l1pk_dask.runtime.machine import core_limits, memory_limits
from l1pk_dask.runtime.memory import INTERPRETER
from l1pk_dask.runtime.plan import Caution, Demand, Process, allot

MB = 10**6
LAPTOP = [Process(8, None, is_client=True)]


@pytest.mark.parametrize(
    ("text", "size"),
    [("700MB", 7e8), (" 2 gb ", 2e9), ("1GiB", 2**30), ("4G", 4e9), ("1e9", 1e9), (5e8, 5e8)],
)
def test_sizes_are_read(text, size):
    assert parse_memory(text) == size


@pytest.mark.parametrize(
    ("keyword", "value"),
    [
        *[("memory", bad) for bad in ("lots", "", "2XB", -1, 0, True, float("nan"), [1])],
        *[("checkpoint_every", bad) for bad in (-1, "60", None, float("nan"))],
        ("out", 3),
        ("out", ""),
        ("overwrite", "no"),
    ],
)
def test_bad_keywords_are_refused_by_name(keyword, value):
    with pytest.raises(ValueError, match=keyword):
        RunOptions.parse(**{keyword: value})


def figure(refusal):
    return parse_memory(re.search(r'memory="(\w+)"', str(refusal))[1])


def test_too_little_memory_is_refused_with_a_figure_that_does():
    with pytest.raises(ValueError, match="memory is 20 MB") as refusal:
        working_memory("20MB")
    assert working_memory(figure(refusal.value)) > 0


def test_the_limit_of_a_batch_job_is_found_above_the_process(tmp_path):
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/slurm/job_7/step_0\n")
    step = tmp_path / "sys/fs/cgroup/slurm/job_7/step_0"
    step.mkdir(parents=True)
    (step / "memory.max").write_text("max\n")
    (step.parent / "memory.max").write_text("4000000000\n")
    (step / "cpu.max").write_text("max 100000\n")
    (step.parent / "cpu.max").write_text("250000 100000\n")
    assert (memory_limits(tmp_path), core_limits(tmp_path)) == ([4 * 10**9], [3])


def test_the_limits_of_version_1_control_groups_are_found(tmp_path):
    for name, content in {
        "proc/self/cgroup": "4:memory:/box\n3:cpu,cpuacct:/box\n2:cpuset:/\n",
        "sys/fs/cgroup/memory/box/memory.limit_in_bytes": "1000\n",
        "sys/fs/cgroup/cpu,cpuacct/box/cpu.cfs_quota_us": "200000\n",
        "sys/fs/cgroup/cpu,cpuacct/box/cpu.cfs_period_us": "100000\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "-1\n",
        "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert (memory_limits(tmp_path), core_limits(tmp_path)) == ([1000], [2])


sizes = st.integers(0, 11).flatmap(lambda digits: st.integers(1, 10**digits))


@settings(max_examples=100)
@given(sizes, sizes, sizes, sizes, sizes, st.booleans(), st.integers(1, 64), st.booleans())
def test_a_plan_keeps_the_bound_or_names_one_it_can_keep(
    task, state, result, held, memory, has_out, threads, local
):
    demand = Demand(task, state, result, held, 0, 8 * MB, has_out)
    processes = [Process(threads, None, is_client=local)]
    try:
        share = allot(demand, memory, processes, Caution())
    except ValueError as refusal:
        memory = figure(refusal)
        with pytest.raises(ValueError, match="needs at least"):
            allot(demand, memory - 10 * MB, processes, Caution())
        share = allot(demand, memory, processes, Caution())
    assert share.budget.task_bytes >= task
    assert 1 <= share.budget.slots <= threads
    assert share.resident(share.budget.task_bytes, share.at_once) <= memory


def test_state_goes_to_disk_and_threads_idle_as_memory_shrinks():
    demand = Demand(100 * MB, 1000 * MB, 500 * MB, 0, 0, 0, has_out=True)
    spare = [4000 * MB, 900 * MB, 250 * MB]
    budgets = [allot(demand, INTERPRETER + room, LAPTOP, Caution()).budget for room in spare]
    assert [(b.in_memory, b.slots) for b in budgets] == [(True, 8), (False, 8), (False, 2)]


def test_a_result_that_does_not_fit_points_to_out():
    demand = Demand(MB, 0, 5000 * MB, 0, 0, 0, has_out=False)
    with pytest.raises(ValueError, match="or pass out="):
        allot(demand, 1000 * MB, LAPTOP, Caution())


def test_the_smallest_worker_sets_the_size_of_tasks():
    demand = Demand(50 * MB, 10**10, 0, 0, 0, 0, has_out=True)
    mixed = [Process(1, 1000 * MB), Process(1, 8000 * MB)]
    assert allot(demand, None, mixed, Caution()).budget.task_bytes == 800 * MB - INTERPRETER
    with pytest.raises(ValueError, match="one has 200 MB"):
        allot(demand, None, [*mixed, Process(1, 200 * MB)], Caution())
