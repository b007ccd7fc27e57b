"""Convergent Plug-and-Play image restoration. Importing this package does not import torch."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pnp.errors import InputError, RunError
from pnp.version import __version__

if TYPE_CHECKING:
    from pnp.denoiser import Denoiser, load_denoiser
    from pnp.localisation.localiser import localize
    from pnp.optics import Kernel
    from pnp.restoration.arrays import Restoration, degrade, restore

__all__ = [
    "Denoiser",
    "InputError",
    "Kernel",
    "Restoration",
    "RunError",
    "__version__",
    "degrade",
    "load_denoiser",
    "localize",
    "restore",
]


_HOMES = {
    "Denoiser": "pnp.denoiser",
    "load_denoiser": "pnp.denoiser",
    "Kernel": "pnp.optics",
    "Restoration": "pnp.restoration.arrays",
    "degrade": "pnp.restoration.arrays",
    "restore": "pnp.restoration.arrays",
    "localize": "pnp.localisation.localiser",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'pnp' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
