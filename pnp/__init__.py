"""Convergent Plug-and-Play image restoration. Importing this package does not import torch."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pnp.errors import InputError, RunError

if TYPE_CHECKING:
    from pnp.denoiser import Denoiser, load_denoiser
    from pnp.tasks.arrays import Restoration, degrade, restore
    from pnp.tasks.localisation.localiser import localize

__version__ = "0.1.0"
__all__ = [
    "Denoiser",
    "InputError",
    "Restoration",
    "RunError",
    "degrade",
    "load_denoiser",
    "localize",
    "restore",
]


_HOMES = {
    "Denoiser": "pnp.denoiser",
    "load_denoiser": "pnp.denoiser",
    "Restoration": "pnp.tasks.arrays",
    "degrade": "pnp.tasks.arrays",
    "restore": "pnp.tasks.arrays",
    "localize": "pnp.tasks.localisation.localiser",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pnp' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
