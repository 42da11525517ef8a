"""The one compilation policy of every kernel."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_FAST = {"reassoc", "contract", "nsz"}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile `function` as a serial kernel that releases the GIL: the runtime owns the threads.

    Pass it writable C-contiguous arrays. Any other kind is another type, and compiles again.
    """
    options: dict[str, Any] = {"nogil": True, "fastmath": _FAST, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        # A read-only install with no writable home has nowhere to keep the cache.
        return numba.njit(**options)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a small piece that kernels in the same file call in their inner loops."""
    return numba.njit(inline="always", fastmath=_FAST, error_model="numpy")(function)
