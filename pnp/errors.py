"""The errors that a user can act on, and the channel for notes about a run."""

import errno
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("pnp")


class _Notes(logging.Logger):
    """It passes its records on to `logger`, so that reports get warnings however that is set."""

    def isEnabledFor(self, level: int) -> bool:
        return level >= logging.WARNING or logger.isEnabledFor(level)

    def callHandlers(self, record: logging.LogRecord) -> None:
        if logger.isEnabledFor(record.levelno):
            logger.handle(record)


notes = _Notes("pnp")
"""Everything that the package decides or drops on a user's behalf is logged here."""

_NO_MEMORY = (
    "out of memory",
    "can't allocate memory",
    "not enough memory",  # Windows, and MKL's FFT
    "bad_alloc",
    "bad allocation",  # Microsoft's C++ library
    "alloc_failed",
    "allocation_failed",
    "cufft_internal_error",  # what cuFFT says when it has no room for a plan
    "invalid buffer size",  # MPS, of one tensor that is too large
)


class InputError(ValueError):
    """A file or an option cannot be used. The message names it and the remedy."""


class NothingKnown(InputError):
    """No pixel of an image, or of a window of it, holds any data."""


class RunError(RuntimeError):
    """The input was fine, but the work could not be finished."""


def out_of_memory(error: BaseException) -> bool:
    """Whether Python, PyTorch or a library under it could not allocate."""
    if isinstance(error, RuntimeError) and not isinstance(error, RunError):
        return any(words in str(error).lower() for words in _NO_MEMORY)
    return isinstance(error, MemoryError)


def disk_full(error: BaseException) -> bool:
    """Whether a write failed for want of room."""
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def describe(error: BaseException) -> tuple[int, str] | None:
    """The exit status and the line for an error that is no bug of ours."""
    if isinstance(error, InputError | RunError):
        return (2 if isinstance(error, InputError) else 1), str(error)
    if isinstance(error, OSError):
        reason = error.strerror or str(error)
        return 1, f"{error.filename}: {reason}" if error.filename else reason
    if out_of_memory(error):
        return 1, "out of memory; give a smaller --memory or --batch, or close other programs"
    if type(error).__module__ == "torch.distributed" or "gloo" in str(error):
        return 1, f"lost contact with another process: {str(error).splitlines()[0][-160:]}"
    return None


@contextmanager
def muted() -> Iterator[None]:
    """Drop notes, for work whose notes have been or will be given once already."""
    before, notes.disabled = notes.disabled, True
    try:
        yield
    finally:
        notes.disabled = before


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop notes, and warnings of a kind that has been given, for work on many parts of a whole."""
    given: set[object] = set()

    def is_new(record: logging.LogRecord) -> bool:
        new = record.levelno >= logging.WARNING and record.msg not in given
        given.add(record.msg)
        return new

    notes.filters.insert(0, is_new)
    try:
        yield
    finally:
        notes.removeFilter(is_new)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """The texts of this thread's warnings, for a report. They are logged as usual too."""
    texts: list[str] = []
    thread = threading.get_ident()

    def collect(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.thread == thread:
            texts.append(record.getMessage())
        return True

    notes.addFilter(collect)
    try:
        yield texts
    finally:
        notes.removeFilter(collect)
