"""A small job with rounds, state and a resumable last pass, whose answer NumPy gives directly."""

import numpy as np

from l1pk_dask.runtime import Plan, Read, RunOptions, Task, Write, as_array, regions, run_job


def expected(x, rounds=4, rate=0.5):
    state = np.array(x, dtype=float)
    for _ in range(rounds):
        state = rate * state + np.cos(x) + state.mean()
    return -state


def begin(x):
    return float(x.sum(dtype=float)), x.astype(float)


def advance(state, x, rate, mean):
    state = rate * state + np.cos(x) + mean
    return float(state.sum()), state


def negate(state):
    return None, -state


def relax(x, rounds=4, rate=0.5, *, rows=3, on_disk=False, step=advance, after=None, **run):
    """Run the job. `after(job, round)` is called once each round is saved."""
    x = as_array(x, "x")
    shape, size = x.shape, int(np.prod(x.shape))
    row = 4 * 8 * size // shape[0]

    def work(job):
        # Claiming more state than the memory holds is what sends it to disk.
        budget = job.budget(row, 10**9 if on_disk else 16 * size, 8 * size)
        chunks = (min(rows, budget.task_bytes // row), *shape[1:])
        grid = regions(shape, chunks)
        job.start(Plan({"state": chunks}, len(grid), chunks[0] * row))
        data = job.inputs["x"]
        if job.saved:
            state = job.saved.arrays["state"]
            first, total = job.saved.values["round"], job.saved.values["total"]
        else:
            state, first = job.scratch(shape, float, chunks), 0
            total = sum(job.run([Task(begin, (Read(data, r),), (Write(state, r),)) for r in grid]))
        for number in range(first + 1, rounds + 1):
            old, state = state, job.scratch(shape, float, chunks)
            tasks = [
                Task(step, (Read(old, r), Read(data, r), rate, total / size), (Write(state, r),))
                for r in grid
            ]
            total = sum(job.run(tasks))
            job.save({"round": number, "total": total}, {"state": state})
            job.release(old)
            if after:
                after(job, number)
        fixed = (2, *shape[1:])
        result = job.output(shape, float, fixed)
        last = [Task(negate, (Read(state, r),), (Write(result, r),)) for r in regions(shape, fixed)]
        job.run(last, "Writing", resumable=True)
        return job.finish()

    if on_disk:
        run.setdefault("memory", "1GB")
    parameters = {"rounds": rounds, "rate": rate}
    return run_job("relax", {"x": x}, parameters, RunOptions.parse(**run), work)


def run_tasks(tasks, task_bytes=1000, **run):
    """Run tasks as a job of their own."""

    def work(job):
        job.budget(task_bytes, 0, 0)
        job.start(Plan({}, len(tasks), task_bytes))
        return job.run(tasks)

    return run_job("tasks", {}, {}, RunOptions.parse(**run), work)


def tree_sum(terms):
    if len(terms) == 1:
        return terms[0]
    half = len(terms) // 2
    return Task(np.add, (tree_sum(terms[:half]), tree_sum(terms[half:])))


def interrupt_after(last):
    def after(job, number):
        if number == last:
            raise KeyboardInterrupt

    return after
