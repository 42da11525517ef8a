"""What the benchmarks share: timing, peak memory, and printing a Markdown table."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

L1PK = str(Path(sys.executable).with_name("l1pk"))

# A child starts from its parent's peak memory, so a small process stands between the two.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
seconds, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
with open(sys.argv[1], "w") as file:
    print([seconds, cpu, peak, os.waitstatus_to_exitcode(status)], file=file)
"""


class Measured(NamedTuple):
    """A finished command."""

    seconds: float
    cpu_seconds: float
    peak: int
    """The most that any one process of its tree had resident, in bytes, as the kernel counts."""
    status: int
    stdout: str
    stderr: str


def run_measured(command: Sequence[Any], ok: Sequence[int] = (0,), **environment: str) -> Measured:
    """Run a command, and measure it with its children. An exit status outside `ok` is an error."""
    with tempfile.NamedTemporaryFile("r") as figures:
        launch = [sys.executable, "-S", "-c", _LAUNCHER, figures.name, *map(str, command)]
        done = subprocess.run(launch, capture_output=True, text=True, env=os.environ | environment)
        if done.returncode:
            raise RuntimeError(f"{command} did not start:\n{done.stderr}")
        measured = Measured(*json.load(figures), done.stdout, done.stderr)
    if measured.status not in ok:
        raise RuntimeError(f"{command} ended with status {measured.status}:\n{measured.stderr}")
    return measured


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known. Floats get three figures."""
    print("| " + " | ".join(header) + " |\n|" + "---|" * len(header), flush=True)
    for row in rows:
        cells = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row]
        print("| " + " | ".join(cells) + " |", flush=True)
    print(flush=True)
