"""The errors that a user can act on, and the channel for notes about a run."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

notes = logging.getLogger("pnp")
"""Everything that the package decides or drops on a user's behalf is logged here."""


class InputError(ValueError):
    """A file or an option cannot be used. The message names it and the remedy."""


class RunError(RuntimeError):
    """The input was fine, but the work could not be finished."""


def out_of_memory(error: BaseException) -> bool:
    """Whether Python, PyTorch or a library under it could not allocate."""
    words = ("out of memory", "can't allocate memory", "bad_alloc", "ALLOC_FAILED")
    from_torch = isinstance(error, RuntimeError) and not isinstance(error, RunError)
    return isinstance(error, MemoryError) or (from_torch and any(w in str(error) for w in words))


def describe(error: BaseException) -> tuple[int, str] | None:
    """The exit status and the line for an error that is no bug of ours."""
    if isinstance(error, InputError | RunError):
        return (2 if isinstance(error, InputError) else 1), str(error)
    if isinstance(error, OSError):
        return 1, f"{error.filename}: {error.strerror}" if error.filename else str(error)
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
