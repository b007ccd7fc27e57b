"""Print and save an experiment's tables."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

from pnp.errors import InputError, notes
from pnp.io.tables import Table


def show_tables(tables: Iterable[Table], folder: Path) -> int:
    """The folder is made first, so that a bad one is refused before a lazy experiment starts."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"-o {folder}: cannot make this folder ({error.strerror})") from error
    for table in tables:
        table.write(folder / f"{table.name}.csv")
        print(table.markdown(), flush=True)
    notes.info("the tables and plots are in %s", folder)
    return 0
