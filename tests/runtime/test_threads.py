import subprocess
import sys
import threading
import weakref
from pathlib import Path

import dask
import dask.system
import numpy as np
import pytest
import threadpoolctl

from l1pk_dask.runtime import Plan, Read, RunOptions, Task, map_threads, observe, run_job
from l1pk_dask.runtime.memory import INTERPRETER
from l1pk_dask.runtime.progress import Display
from tests.runtime.toy import relax, run_tasks, tree_sum


@pytest.fixture(autouse=True)
def four_threads():
    with dask.config.set(num_workers=4):
        yield


def test_summaries_come_in_order_and_dependencies_run_once(x):
    calls = []
    shared = Task(lambda: calls.append(1) or 10, ())
    nested = Task(lambda d: d["a"][0] + d["b"].size, ({"a": [shared], "b": Read(x, ())},))
    assert run_tasks([nested, Task(max, (shared, 3)), shared]) == [210, 10, 10]
    assert calls == [1]


def test_a_tree_sum_holds_few_terms_at_once():
    alive, counts = weakref.WeakValueDictionary(), []

    def term(number):
        alive[number] = block = np.full(3, number)
        counts.append(len(alive))
        return block

    with dask.config.set(num_workers=1):
        (total,) = run_tasks([tree_sum([Task(term, (n,)) for n in range(256)])])
    assert total.tolist() == [255 * 128] * 3
    assert max(counts) <= 4


def test_no_more_tasks_run_at_once_than_fit():
    pair, threads = threading.Barrier(2, timeout=60), set()

    def meet():
        threads.add(threading.get_ident())
        pair.wait()

    def work(job):
        assert job.budget(1000, 0, 0).slots == 4
        job.start(Plan({}, 8, task_bytes=100 * 10**6))
        job.run([Task(meet, ()) for _ in range(8)])

    run_job("meet", {}, {}, RunOptions(memory=INTERPRETER + 250 * 10**6), work)
    assert len(threads) == 2


def blas_threads(*_):
    # CVXPY's solvers bring a BLAS of their own that has no threads.
    pools = [pool for pool in threadpoolctl.threadpool_info() if "numpy" in pool["filepath"]]
    return {pool["num_threads"] for pool in pools}


def test_blas_is_capped_beside_other_tasks_and_restored():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("this BLAS has no threads to cap")
        assert run_tasks([Task(blas_threads, ()), Task(blas_threads, ())]) == [{1}, {1}]
        assert map_threads(blas_threads, [0, 1]) == [{1}, {1}]
        assert run_tasks([Task(blas_threads, ())]) == [{2}]


def test_nested_maps_do_not_wait_for_each_other():
    assert map_threads(lambda n: sum(map_threads(abs, [-n, n])), range(9)) == list(range(0, 18, 2))


def test_an_error_in_a_task_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        run_tasks([Task(divmod, (1, n)) for n in (2, 1, 0, 3)])


def test_the_library_is_silent_unless_asked(x, capsys):
    relax(x)
    assert capsys.readouterr() == ("", "")
    relax(x, progress=True)
    assert capsys.readouterr() == ("", "Writing: 0%\nWriting: 100%\n")


def test_an_observer_gets_the_progress(x):
    seen = []
    with observe(on_progress=lambda *step: seen.append(step)):
        relax(x)
    assert seen == [("Writing", done, 5) for done in range(6)]


def test_the_bar_shows_a_label_as_it_is():
    from rich.console import Console

    console = Console(force_terminal=True, force_interactive=True, record=True, width=100)
    with Display(console) as show:
        show("clip [red].mp4", 1, 4)
    text = console.export_text()
    assert "clip [red].mp4" in text
    assert "25%" in text


@pytest.mark.parametrize("settings", [{}, {"DASK_NUM_WORKERS": "7"}])
def test_a_small_job_imports_dask_only_to_read_its_settings(tmp_path, settings):
    script = (
        "import sys, numpy; from tests.runtime.toy import relax; "
        "from l1pk_dask.runtime import thread_count; relax(numpy.ones((9, 2))); "
        "print(thread_count(), *{'dask', 'distributed', 'zarr'} & set(sys.modules))"
    )
    if any(Path(folder, "etc/dask").exists() for folder in ("/", sys.prefix)):
        pytest.skip("this machine has settings for Dask")
    environment = {"HOME": str(tmp_path), "PYTHONPATH": str(Path(__file__).parents[2]), **settings}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert said.split() == (["7", "dask"] if settings else [str(dask.system.cpu_count())])


def test_a_notebook_gets_one_output_that_is_updated():
    pytest.importorskip("ipykernel", reason="needs a notebook's kernel: pip install ipykernel")
    from jupyter_client.manager import start_new_kernel

    cell = (
        "from l1pk_dask.runtime.progress import Display\n"
        "with Display() as show: show('Solving', 0, 2); show('Solving', 2, 2)"
    )
    messages = []
    manager, kernel = start_new_kernel()
    try:
        kernel.execute_interactive(cell, output_hook=messages.append, timeout=120)
    finally:
        kernel.stop_channels()
        manager.shutdown_kernel(now=True)
    shown = [(m["msg_type"], m["content"]["data"]) for m in messages if "data" in m["content"]]
    assert [(kind, forms["text/plain"]) for kind, forms in shown] == [
        ("display_data", "Solving: 0%"),
        ("update_display_data", "Solving: 100%"),
    ]
