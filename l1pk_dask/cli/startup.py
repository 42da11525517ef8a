"""Keep the garbage collector from walking the libraries' objects, a fifth of a small run."""

from __future__ import annotations

import atexit
import gc

_WHILE_IMPORTING = 100_000
_usual: list[tuple[int, int, int]] = []


def begin() -> None:
    """Collect seldom from now on. Only for a process that the command has to itself."""
    _usual.append(gc.get_threshold())
    gc.set_threshold(_WHILE_IMPORTING)
    atexit.register(gc.freeze)


def end() -> None:
    """Collect as usual again, for arrays in cycles count against the memory bound."""
    if _usual:
        gc.freeze()
        gc.set_threshold(*_usual.pop())
