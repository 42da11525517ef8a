"""What the scripts for the paper's experiments share: flags, the synthetic system, and plots."""

import argparse
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import l1pk_dask as l1pk

SIDES = {"as published": True, "default": False}
PRIORS = {"sparse": "sparse", "lowrank": "low rank"}
# The error at which a curve ends.
FLOOR = 1e-10


def parser(description, name):
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--out", type=Path, default=Path(f"{name}.png"), help="the picture to write")
    flags.add_argument("--small", action="store_true", help="a quick run at a small size")
    return flags


def synthetic(small, transform="fft"):
    """The paper's A (50×2×50×50) and X (2×50×50×50, 80% nonzero), and B."""
    columns, faces = (4, (20, 6)) if small else (50, (50, 50))
    random = np.random.default_rng(0)
    A = random.standard_normal((50, 2, *faces))
    X = random.standard_normal((2, columns, *faces))
    X *= random.random(X.shape) < 0.8
    return A, X, l1pk.tprod(A, X, transform)


def error_by_step(system, steps, **options):
    """Step numbers, and the relative error after each."""
    A, X, B = system
    errors = [1.0]

    def record(state):
        errors.append(np.linalg.norm(state.x - X) / np.linalg.norm(X))
        return errors[-1] < FLOOR

    l1pk.solve(A, B, max_iter=steps, tol=0, callback=record, **options)
    return np.arange(len(errors)), np.array(errors)


def error_by_time(system, steps, **options):
    """The seconds that whole solves of 1, 2, 4, … steps take, and their relative errors."""
    A, X, B = system
    l1pk.solve(A, B, max_iter=1, tol=0, **options)  # The first call loads the kernels.
    seconds, errors = [0.0], [1.0]
    for length in 2 ** np.arange(steps.bit_length()):
        start = time.perf_counter()
        x = l1pk.solve(A, B, max_iter=length, tol=0, **options).x
        seconds.append(time.perf_counter() - start)
        errors.append(np.linalg.norm(x - X) / np.linalg.norm(X))
        if not FLOOR < errors[-1] < 10:
            break
    return np.array(seconds), np.array(errors)


def draw(panels, along, path):
    """Plot {title: {label: curve}} two panels to a row, and print where each curve gets to."""
    rows = len(panels) // 2
    figure = Figure(figsize=(9, 3 * rows), layout="constrained")
    grid = figure.subplots(rows, 2, sharex="row")
    for axes, (title, curves) in zip(grid.flat, panels.items(), strict=True):
        for (label, (x, errors)), marker in zip(curves.items(), "os^xd", strict=False):
            every = max(1, len(x) // 12)
            axes.semilogy(x, errors, label=label, marker=marker, markevery=every, fillstyle="none")
            close = f"{x[errors < 1e-6][0]:.3g}" if errors.min() < 1e-6 else "not reached"
            print(f"{title}, {label}: {along} to 1e-6: {close}; last error {errors[-1]:.1e}")
        axes.set(title=title, xlabel=along, ylabel="relative error", ylim=(1e-16, 10))
        axes.legend()
    figure.savefig(path, dpi=80)


def compare(truth, estimates, pick, path):
    """Print scores for {name: (tensor, seconds)}, and draw the picture that `pick` takes of each.

    As in the paper, results are clipped to [0, 1].
    """
    print("| method | PSNR, dB | relative error | seconds |\n|---|---|---|---|")
    pictures = {"original": pick(truth)}
    for name, (estimate, seconds) in estimates.items():
        estimate = estimate.clip(0, 1)
        error = np.linalg.norm(estimate - truth) / np.linalg.norm(truth)
        psnr = l1pk.metrics.psnr(truth, estimate)
        print(f"| {name} | {psnr:.2f} | {error:.3e} | {seconds:.1f} |")
        pictures[name] = pick(estimate)
    figure = Figure(figsize=(2.5 * len(pictures), 2.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(pictures)), pictures, strict=True):
        axes.imshow(pictures[name], cmap="gray", vmin=0, vmax=1)
        axes.set(title=name, xticks=[], yticks=[])
    figure.savefig(path, dpi=80)


def timed(function):
    start = time.perf_counter()
    return function(), time.perf_counter() - start
