"""Where the package keeps its data and its cache, and how it writes files safely."""

from __future__ import annotations

import glob
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from pnp.errors import RunError

_PACKAGE = Path(__file__).resolve().parents[1]


def bundled(folder: str) -> Path:
    """The `models`, `weights` or `configs` folder: inside an installed wheel, or in a checkout."""
    installed = _PACKAGE / "_data" / folder
    return installed if installed.is_dir() else _PACKAGE.parent / folder


def cache_folder() -> Path:
    """`$PNP_CACHE`, or `pnp-restore` in the user's cache folder."""
    if chosen := os.environ.get("PNP_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pnp-restore"


def hidden_beside(path: Path, ending: str) -> Path:
    """A hidden neighbour that is named after `path`, within any file system's longest name."""
    start = os.fsencode(path.name)[:200].decode(errors="ignore")
    return path.with_name(f".{start}.{ending}")


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Keep other runs from working on `path`, and clear away what a killed one half wrote."""
    import filelock

    target = Path(os.path.realpath(path))
    target.parent.mkdir(parents=True, exist_ok=True)
    lock = hidden_beside(target, "lock")
    abandoned = lock.exists()
    try:
        held = filelock.FileLock(lock).acquire(timeout=0)
    except filelock.Timeout:
        raise RunError(
            f"{path}: another run is writing this file; wait for it, or choose another output"
        ) from None
    with held:
        try:
            if abandoned:
                for part in target.parent.glob(f"{glob.escape(lock.stem)}.{'?' * 8}.part"):
                    (shutil.rmtree if part.is_dir() else os.unlink)(part)
            yield
        finally:
            with suppress(OSError):  # Windows removes it on release
                lock.unlink()


@contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """As `atomic`, for a folder. The old one is removed only once the new one is in its place."""
    new, old = (hidden_beside(path, f"{secrets.token_hex(4)}.{end}") for end in ("part", "old"))
    try:
        new.mkdir(path.stat().st_mode if path.exists() else 0o777)
        yield new
        if path.exists():
            path.rename(old)
        new.rename(path)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(new, ignore_errors=True)


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` only if the block ends without an error.

    A file that is replaced hands on its permissions. An error of the system's, such as a full
    disk, names `path`.
    """
    target = Path(os.path.realpath(path))
    temporary = hidden_beside(target, f"{secrets.token_hex(4)}.part")
    try:
        if replacing := target.exists():
            temporary.touch(0o600)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if replacing:
            with suppress(OSError, AttributeError):  # not every system or disk has these
                os.chown(temporary, -1, target.stat().st_gid)
            with suppress(OSError):
                shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        if error.errno and str(error.filename or temporary) == str(temporary):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from error
        raise
    finally:
        with suppress(OSError):
            temporary.unlink()
