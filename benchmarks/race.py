"""One piece of work, done by l1pk and by a peer."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Race(NamedTuple):
    work: str
    peer: str
    target: float
    ours: float
    """Seconds."""
    theirs: float

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours


def race(
    title: tuple[str, str, float],
    ours: Callable[[], Any],
    theirs: Callable[[], Any],
    check: Callable[[Any, Any], bool],
    share: float = 1.0,
) -> Race:
    """Time both, warm and as the best of three. Their results must pass `check`.

    They take turns, so that a machine whose speed drifts treats them alike. The peer may do only
    a `share` of the work.
    """
    ours()
    seconds, results = [math.inf, math.inf], [None, None]
    for _ in range(3):
        for side, function in enumerate((ours, theirs)):
            # BLAS threads spin for a while after their work, and would slow whoever comes next.
            time.sleep(0.2)
            spent = 0.0
            # A very short call is repeated, or it would mostly measure the waking of threads.
            while spent < 0.1:
                start = time.perf_counter()
                results[side] = function()
                took = time.perf_counter() - start
                seconds[side], spent = min(seconds[side], took), spent + took
    if not check(*results):
        raise AssertionError(f"The results of {title[0]} fail their check.")
    return Race(*title, seconds[0], seconds[1] / share)
