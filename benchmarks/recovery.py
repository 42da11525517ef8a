"""Disturb each job's command with signals and lost workers, and compare with an undisturbed run.

Every run writes a checkpoint as often as it can, so that many kills fall within a write.
"""

from __future__ import annotations

import argparse
import json
import os
import random
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.ndimage
import zarr
from distributed import Client
from measure import L1PK, print_table
from problems import system

WORKER_LIMIT = 1_000_000_000


def arguments(job: str, folder: Path) -> list[Any]:
    """Store the input of a job that takes some seconds, and return its command line."""
    if job == "solve":
        flags = "--p", 2, "--lam", 1e-6, "--blocks", 2, "--order", "random", "--tol", 0
        return system(folder, (6, 12, 16, 16), 200, 0.05, *flags, "--max-iter", 400).arguments
    noise = np.random.default_rng(0)
    clips = {"deblur": 12, "destripe": 48, "inpaint": 8}[job]
    frames = scipy.ndimage.gaussian_filter(noise.normal(0, 900, (clips, 8, 96, 128)), (0, 2, 2, 2))
    frames += noise.normal(128, 1, frames.shape)
    if job == "destripe":
        frames += noise.normal(0, 8, (clips, 1, 1, 128))
    if job == "inpaint":
        frames[noise.random(frames.shape) < 0.5] = np.nan
    zarr.create_array(folder / "in.zarr", data=frames)
    kernel = ["--psf", "gaussian:1.5"] if job == "deblur" else []
    return [job, folder / "in.zarr", "--axes", "ZTYX", *kernel]


@dataclass
class Trial:
    """One command, and the answer that it gives undisturbed."""

    line: list[Any]
    out: Path
    truth: Any = None
    seconds: float = 0.0
    """From the first checkpoint to the end."""

    @property
    def work(self) -> Path:
        return Path(f"{self.out}.l1pk-work")

    @contextmanager
    def started(self, *flags: Any) -> Iterator[subprocess.Popen]:
        shared = "--json", "--quiet", "--checkpoint-every", 0
        command = map(str, [L1PK, *self.line, *shared, *flags, "--", self.out])
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(list(command), **pipes, start_new_session=True)
        try:
            yield process
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
            process.communicate()

    def manifest(self) -> bytes | None:
        with suppress(FileNotFoundError):
            return (self.work / "manifest.json").read_bytes()
        return None

    def await_checkpoint(self, process: subprocess.Popen, after: bytes | None = None) -> bool:
        """Wait for a new checkpoint, and tell whether the command still runs."""
        while process.poll() is None and self.manifest() == after:
            time.sleep(0.005)
        return process.poll() is None

    def error(self) -> float:
        """Compare the result with the undisturbed one, and remove it."""
        result = zarr.open_array(self.out, mode="r")[...]
        shutil.rmtree(self.out)
        if self.truth is None:
            self.truth = result
        return float(np.linalg.norm(result - self.truth) / np.linalg.norm(self.truth))

    def end(self, process: subprocess.Popen) -> list[Any]:
        """Wait for the command, and return whether it resumed and its error."""
        said = json.loads(process.stdout.read())
        require(process.wait() in (0, 3), f"the command failed: {said}")
        require(not self.work.exists(), "work in progress was left behind")
        return [said["resumed"], self.error()]


def require(condition: bool, fault: str) -> None:
    if not condition:
        raise SystemExit(f"Failed: {fault}")


def undisturbed(trial: Trial) -> None:
    with trial.started() as process:
        trial.await_checkpoint(process)
        began = time.monotonic()
        trial.end(process)
        trial.seconds = time.monotonic() - began


def signalled(number: signal.Signals, first: list[Any], then: list[Any], trial: Trial) -> list[Any]:
    with trial.started(*first) as process:
        require(trial.await_checkpoint(process), "the job ended before the signal")
        os.killpg(process.pid, number)
        require(process.wait() in (130, -signal.SIGKILL), f"the status was {process.returncode}")
    require(not trial.out.exists(), "a stopped run left a result")
    with trial.started(*then) as process:
        return trial.end(process)


def worker_killed(trial: Trial) -> list[Any]:
    with trial.started("--workers", 2) as process:
        require(trial.await_checkpoint(process), "the job ended before the kill")
        children = psutil.Process(process.pid).children(recursive=True)
        max(children, key=lambda child: child.memory_info().rss).kill()
        return trial.end(process)


def fill(dask_worker: Any) -> None:
    dask_worker.ballast = np.ones(WORKER_LIMIT, np.uint8)


def worker_out_of_memory(trial: Trial) -> list[Any]:
    """On a cluster with Dask's own settings, push a worker over its limit."""
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=1, memory_limit=WORKER_LIMIT, **where) as client:
        victim = min(client.nthreads())
        with trial.started("--scheduler", client.scheduler.address) as process:
            require(trial.await_checkpoint(process), "the job ended before the shortage")
            client.run(fill, workers=[victim], on_error="ignore")
            outcome = trial.end(process)
        require(victim not in client.nthreads(), "the worker was not killed")
    return outcome


def killed_at_random(kills: int, trial: Trial) -> list[Any]:
    """Each run goes on from the last. One that has published must have published the answer."""
    moments, errors = random.Random(0), []
    while kills:
        before = trial.manifest()
        with trial.started() as process:
            if trial.await_checkpoint(process, after=before):
                time.sleep(moments.uniform(0, trial.seconds / 4))
            kills -= process.poll() is None
        if trial.out.exists():
            errors.append(trial.error())
        for metadata in trial.work.rglob("zarr.json"):
            whole = np.allclose(zarr.open_array(metadata.parent, mode="r")[...], trial.truth)
            require(whole, f"{metadata.parent} opens, and is not the answer")
    with trial.started() as process:
        resumed, error = trial.end(process)
    return [resumed, max([error, *errors])]


def main() -> None:
    one, two = ["--workers", 1], ["--workers", 2]
    disturbances: dict[str, Callable[[Trial], list[Any]]] = {
        "worker-killed": worker_killed,
        "SIGKILL": partial(signalled, signal.SIGKILL, two, one),
        "SIGTERM": partial(signalled, signal.SIGTERM, one, [*two, "--memory", "600MB"]),
        "SIGINT": partial(signalled, signal.SIGINT, two, []),
        "worker-out-of-memory": worker_out_of_memory,
        "random-kills": lambda trial: killed_at_random(options.kills, trial),
    }
    jobs = ["solve", "deblur", "destripe", "inpaint"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=jobs)
    parser.add_argument("--only", nargs="+", choices=disturbances, default=list(disturbances))
    parser.add_argument("--kills", type=int, default=20)
    options = parser.parse_args()

    def rows() -> Iterator[list[Any]]:
        for job in options.jobs:
            with tempfile.TemporaryDirectory() as folder:
                trial = Trial(arguments(job, Path(folder)), Path(folder, "out.zarr"))
                undisturbed(trial)
                for name in options.only:
                    resumed, error = disturbances[name](trial)
                    yield [job, name, resumed, error]
                    require(error < 1e-9, "the answer differs")

    print_table(["job", "disturbance", "resumed", "relative difference"], rows())


if __name__ == "__main__":
    main()
