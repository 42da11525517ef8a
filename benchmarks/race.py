"""One piece of work, done by l1pk and by a peer."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from measure import best_of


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
) -> Race:
    """Time both, warm and as the best of three. Their results must pass `check`."""
    timed = []
    for function in (ours, theirs):
        # BLAS threads spin for a while after their work, and would slow whoever comes next.
        time.sleep(0.3)
        if function is ours:
            function()
        timed.append(best_of(function))
    (our_time, our_result), (their_time, their_result) = timed
    if not check(our_result, their_result):
        raise AssertionError(f"The results of {title[0]} fail their check.")
    return Race(*title, our_time, their_time)
