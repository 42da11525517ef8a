"""``l1pk solve``."""

from __future__ import annotations

import inspect
from argparse import Namespace
from typing import Any

import numpy as np

import l1pk_dask
from l1pk_dask import io
from l1pk_dask.cli.destination import Destination, check_side_files
from l1pk_dask.cli.messages import log
from l1pk_dask.cli.outcome import Outcome, Status
from l1pk_dask.cli.settings import Settings
from l1pk_dask.cli.work import Done, Work
from l1pk_dask.runtime import float_dtype

_KEYWORDS = (
    *("prior", "p", "lam", "transform", "blocks", "order", "step_size", "momentum"),
    *("parallel_blocks", "noise", "tol", "max_iter", "seed", "as_published"),
)


def solver_keywords(arguments: Namespace) -> dict[str, Any]:
    """The flags that were given, as `solve` takes them."""
    given = {name: value for name, value in vars(arguments).items() if name in _KEYWORDS}
    return given | {"momentum": None} if given.get("momentum") == "none" else given


def run(arguments: Namespace, settings: Settings) -> Outcome:
    if settings.dtype and np.dtype(settings.dtype).kind != "f":
        raise ValueError(f"solve writes floats, not {settings.dtype}. Pass --dtype float32.")
    paths, keywords = (arguments.A, arguments.B), solver_keywords(arguments)
    sources = [io.open_source(arguments.B)]
    operator = _structured(arguments.operator, arguments.A)
    if operator is None:
        sources.insert(0, io.open_source(arguments.A))
        # If the shapes do not fit, `solve` says how.
        shape = (*sources[0].shape[1:2], *sources[1].shape[1:]) or (1,)
    else:
        shape = operator._unknown_shape(sources[0].shape)
    computed = float_dtype(*(source.dtype for source in sources))
    dtype = settings.dtype or computed.name
    destination = Destination(arguments.output, shape, paths, computed, dtype, settings.axes)
    check_side_files([settings.report], arguments.output, paths, settings.overwrite)

    def call(*arrays: Any, **run: Any) -> Any:
        A = arrays[0] if operator is None else operator
        return l1pk_dask.solve(A, arrays[-1], **keywords, **run)

    def look(*arrays: Any) -> Any:
        from l1pk_dask.quality.previews import take_previews

        X = getattr(arrays[-1], "x", arrays[-1])
        return take_previews(None, X, settings.axes or "YX" + "Q" * (X.ndim - 2))

    def conclude(done: Done) -> Outcome:
        result = done.value
        names = "converged", "reason", "iterations", "residual", "lam"
        facts = {name: getattr(result, name) for name in names}
        defaults = inspect.signature(l1pk_dask.solve).parameters
        parameters = {name: defaults[name].default for name in _KEYWORDS} | keywords
        outcome = done.outcome(A=paths[0], B=paths[1], **facts, parameters=parameters)
        outcome.title, outcome.labels = f"Solved for {arguments.output}", ("", "X")
        outcome.history = result.history
        state = f"{result.iterations} steps, with a relative residual of {result.residual:.3g}"
        if result.converged:
            log.info("Converged after %s. Wrote %s", state, arguments.output)
        else:
            outcome.status = Status.NOT_CONVERGED
            log.warning(
                "Not converged (%s) after %s. Wrote %s", result.reason, state, arguments.output
            )
        return outcome

    return Work(sources, call, destination, look).carry_out(settings, conclude)


def _structured(kind: str, path: str) -> Any:
    """The operator that the file defines, or None for a dense tensor, which may be large."""
    if kind == "dense":
        return None
    if kind == "diagonal":
        return l1pk_dask.operators.Diagonal(io.read_small(path, "gain"))
    if kind == "mask":
        return l1pk_dask.operators.Mask(io.read_small(path, "mask"))
    return l1pk_dask.operators.Convolution(io.read_small(path, "kernel"))
