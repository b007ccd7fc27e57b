"""Convergent Plug-and-Play image restoration. Importing this package does not import torch."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from pnp.errors import InputError, RunError

if TYPE_CHECKING:
    from pnp.denoiser import Denoiser, load_denoiser
    from pnp.tasks.arrays import Restoration, degrade, restore

__version__ = "0.1.0"
__all__ = [
    "Denoiser",
    "InputError",
    "Restoration",
    "RunError",
    "degrade",
    "load_denoiser",
    "restore",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'pnp' has no attribute {name!r}")
    home = "pnp.denoiser" if name in ("Denoiser", "load_denoiser") else "pnp.tasks.arrays"
    return getattr(importlib.import_module(home), name)
