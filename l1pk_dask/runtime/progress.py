"""Showing progress: a bar in a terminal or notebook, and plain lines in a log."""

from __future__ import annotations

import html
import sys
import time
from datetime import timedelta
from typing import Any

_LINE_SECONDS, _CELL_SECONDS = 10.0, 0.25


class Display:
    """Shows each ``(label, done, total)`` that it is called with, on standard error.

    Parameters
    ----------
    console : rich.console.Console, optional
        Where to draw, if messages are printed there meanwhile.

    Examples
    --------
    >>> with Display() as show:
    ...     show("Solving", 3, 10)
    """

    def __init__(self, console: Any = None) -> None:
        self._console = console
        self._bars: Any = None
        self._bar: Any = None
        self._cell: Any = None
        self._label: str | None = None
        self._began = self._printed = self._first = 0.0
        self._complete = False

    def __enter__(self) -> Display:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __call__(self, label: str, done: float, total: float | None) -> None:
        fresh = label != self._label or done < self._first
        if fresh:
            # Work that a checkpoint brought along says nothing about the speed.
            self._label, self._began, self._first = label, time.monotonic(), done
        if self._drawable():
            self._draw(label, done, total, fresh)
        else:
            self._print(label, done, total, fresh)

    def close(self) -> None:
        """Take the bar away. A later call brings it back."""
        if self._bars is not None:
            self._bars.stop()
        self._bars = self._bar = self._label = None

    def _drawable(self) -> bool:
        if self._console is None:
            if _in_notebook() or not sys.stderr.isatty():
                return False
            from rich.console import Console

            self._console = Console(stderr=True)
        return bool(self._console.is_interactive)

    def _draw(self, label: str, done: float, total: float | None, fresh: bool) -> None:
        if self._bars is None:
            from rich import progress

            self._bars = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TaskProgressColumn(),
                progress.TimeElapsedColumn(),
                progress.TimeRemainingColumn(),
                progress.TextColumn("left"),
                console=self._console,
                transient=True,
                redirect_stdout=False,
                refresh_per_second=4,
                speed_estimate_period=600,
            )
            self._bars.start()
        if fresh:
            if self._bar is not None:
                self._bars.remove_task(self._bar)
            self._bar = self._bars.add_task(label, total=total, completed=int(done))
        self._bars.update(self._bar, completed=done, total=total)

    def _print(self, label: str, done: float, total: float | None, fresh: bool) -> None:
        now = time.monotonic()
        complete = total is not None and done >= total
        pause = _CELL_SECONDS if _in_notebook() else _LINE_SECONDS
        due = now - self._printed >= pause or (complete and not self._complete)
        self._complete = complete
        if not (fresh or due):
            return
        self._printed = now
        line = f"{label}: {done / total:.0%}" if total else f"{label}: {done:g}"
        if total and self._first < done < total:
            left = (now - self._began) * (total - done) / (done - self._first)
            line += f", {timedelta(seconds=round(left))} left"
        if _in_notebook():
            self._update_cell(line, done / total if total else None)
        else:
            print(line, file=sys.stderr, flush=True)

    def _update_cell(self, line: str, share: float | None) -> None:
        """One output, replaced in place. Rich's own display shows nothing without ipywidgets."""
        from IPython.display import display

        value = "" if share is None else f' value="{share:.3f}"'
        forms = {
            "text/plain": line,
            "text/html": f"<progress{value}></progress> {html.escape(line)}",
        }
        if self._cell is None:
            self._cell = display(forms, raw=True, display_id=True)
        else:
            self._cell.update(forms, raw=True)


def _in_notebook() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel")
