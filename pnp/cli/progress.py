"""A progress bar with the time left, shown on a terminal only."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pnp.errors import notes

Update = Callable[[float, str], None]
"""Is told the share that is done, and a few words on the state."""


@contextmanager
def progress(title: str) -> Iterator[Update]:
    if not (sys.stderr.isatty() and notes.isEnabledFor(logging.INFO)):
        yield lambda share, text: None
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
        task = bar.add_task(title, total=1, text="")
        yield lambda share, text: bar.update(task, completed=share, text=text)
