import os
import pty
import re
import time
from contextlib import suppress
from pathlib import Path

import numba
import numpy as np
from distributed import LocalCluster

from l1pk_dask.cli.compiling import compile_notice
from l1pk_dask.cli.messages import messages
from l1pk_dask.runtime import cluster
from tests.cli.scenes import blurred, sharp, start


def test_a_running_scheduler_does_the_work_and_lives_on(l1pk):
    Path("in").mkdir()
    np.save("in/a.npy", blurred(sharp()))
    np.save("in/b.npy", blurred(sharp()))
    l1pk("deblur in/a.npy here.npy --psf disk:2")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as local:
        (worker,) = local.workers.values()
        join = f"--scheduler {local.scheduler_address}"
        assert local.dashboard_link in l1pk(f"deblur in/a.npy there.npy --psf disk:2 {join}").err
        tasks = worker.state.executed_count
        l1pk(f"deblur in out --psf disk:2 {join}")
        assert 0 < tasks < worker.state.executed_count
        assert l1pk(f"compare here.npy there.npy {join} --json").json["relative_error"] == 0
    np.testing.assert_array_equal(np.load("out/b.npy"), np.load("here.npy"))


def test_a_terminal_gets_a_bar_with_the_time_left(l1pk):
    np.save("[red]a.npy", sharp())
    screen, terminal = pty.openpty()
    usual = {name: value for name, value in os.environ.items() if not name.startswith("TTY_")}
    process = start("compare [red]a.npy [red]a.npy", stderr=terminal, env=usual | {"TERM": "xterm"})
    os.close(terminal)
    shown = b""
    with suppress(OSError):
        while more := os.read(screen, 4096):
            shown += more
    os.close(screen)
    assert "PSNR" in process.communicate()[0]
    assert re.search(r"Measuring FSIM .*%.*left", shown.decode())


def test_compiling_is_announced_once_and_only_when_it_happens(capsys):
    double, triple = numba.njit(lambda x: 2 * x), numba.njit(lambda x: 3 * x)
    for notices in (1, 0):
        with messages(quiet=False), compile_notice(None):
            assert (double(1), triple(1)) == (2, 3)
        assert capsys.readouterr().err.count("Compiling") == notices


def test_a_workers_compiling_is_announced_too(capsys):
    said = ""
    with cluster(workers=1) as client, messages(quiet=False), compile_notice(client):
        assert client.submit(lambda: numba.njit(lambda x: 2 * x)(4)).result() == 8
        deadline = time.monotonic() + 60
        while "Compiling" not in said and time.monotonic() < deadline:
            time.sleep(0.05)
            said += capsys.readouterr().err
    assert "Compiling" in said
