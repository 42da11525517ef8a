"""Peak memory and error of the command on problems several times larger than its bound.

Each case needs up to 8 GB of memory to make its data, and 15 GB of disk.
"""

from __future__ import annotations

import argparse
import json
import tempfile
from pathlib import Path
from typing import Any

import zarr
from measure import L1PK, print_table, run_measured
from problems import CASES, relative_error


def measure(name: str, options: argparse.Namespace) -> list[list[Any]]:
    rows = []
    with tempfile.TemporaryDirectory(dir=options.folder) as place:
        folder = Path(place)
        case = CASES[name](folder, options.scale)
        command = [L1PK, *case.arguments, "--json", "--quiet", "--overwrite"]
        truth, out = case.truth, folder / "out.zarr"
        if truth is None:
            run_measured([*command, "--", folder / "unbounded.zarr"], ok=(0, 3))
            truth = zarr.open_array(folder / "unbounded.zarr", mode="r")
        for workers in options.workers:
            flags = ["--memory", options.memory, *(["--workers", workers] if workers else [])]
            plan = json.loads(run_measured([*command, *flags, "--dry-run", "--", out]).stdout)
            cache = {"NUMBA_CACHE_DIR": str(folder / f"numba{workers}")} if options.cold else {}
            run = run_measured([*command, *flags, "--", out], ok=(0, 3), **cache)
            sizes = [round(size / 1e6) for size in (plan["plan"]["memory"], run.peak)]
            error = f"{relative_error(truth, out):.0e}"
            where = f"{workers} workers" if workers else "threads"
            cpu = round(run.cpu_seconds)
            rows.append([name, case.input_bytes / 1e9, where, *sizes, error, cpu])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--memory", default="700MB")
    parser.add_argument("--workers", type=int, nargs="+", default=[0], help="0 for threads")
    parser.add_argument("--scale", type=float, default=1.0, help="of the data")
    parser.add_argument("--cold", action="store_true", help="compile the kernels in each run")
    parser.add_argument("--folder", help="for the data (default: the temporary folder)")
    options = parser.parse_args()
    print_table(
        ["case", "input, GB", "on", "plan, MB", "peak, MB", "relative error", "CPU, s"],
        (row for name in options.cases or CASES for row in measure(name, options)),
    )


if __name__ == "__main__":
    main()
