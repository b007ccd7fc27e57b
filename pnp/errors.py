"""The errors that a user can act on, and the channel for notes about a run."""

import logging

notes = logging.getLogger("pnp")
"""Everything that the package decides or drops on a user's behalf is logged here."""


class InputError(ValueError):
    """A file or an option cannot be used. The message names it and the remedy."""


class RunError(RuntimeError):
    """The input was fine, but the work could not be finished."""
