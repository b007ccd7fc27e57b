"""A progress bar with the time left on a terminal, and a line a minute elsewhere."""

from __future__ import annotations

import logging
import math
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pnp.cli.terminal import printable, tell
from pnp.errors import notes

Update = Callable[[float, str], None]
"""Is told the share that is done, and a few words on the state."""


_QUIET_SECONDS = 60


class _Lines:
    def __init__(self, title: str) -> None:
        self._title, self._began = title, time.monotonic()
        self._told = self._began

    def __call__(self, share: float, text: str) -> None:
        now = time.monotonic()
        if now - self._told < _QUIET_SECONDS or not 0 < share < 1:
            return
        self._told, minutes = now, (now - self._began) * (1 - share) / share / 60
        if notes.isEnabledFor(logging.INFO):
            left = f"{share:.0%} done, about {math.ceil(minutes)} min left"
            tell(f"note: {self._title}: {left}")


@contextmanager
def progress(title: str) -> Iterator[Update]:
    if not (sys.stderr.isatty() and notes.isEnabledFor(logging.INFO)):
        yield _Lines(title)
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeRemainingColumn(),
        TextColumn("left  {task.fields[text]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        speed_estimate_period=600,
    )
    with bar:
        task = bar.add_task(printable(title), total=1, text="")
        yield lambda share, text: bar.update(task, completed=share, text=text)
