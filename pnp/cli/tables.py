"""Print and save an experiment's tables."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from pnp.errors import notes

if TYPE_CHECKING:
    from pnp.experiments.common import Table


def show_tables(tables: Iterable[Table], folder: Path) -> int:
    """The folder is made first, so that a bad one is refused before a lazy experiment starts."""
    from pnp.experiments.common import make_folder

    make_folder(folder)
    for table in tables:
        table.save(folder)
        print(table.markdown(), flush=True)
    notes.info("the tables and plots are in %s", folder)
    return 0
