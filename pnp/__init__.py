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
    from pnp.restoration.arrays import degrade, restore
    from pnp.restoration.keywords import DegradeKeywords, RestoreKeywords
    from pnp.restoration.result import Restoration

__all__ = [
    "DegradeKeywords",
    "Denoiser",
    "InputError",
    "Kernel",
    "Restoration",
    "RestoreKeywords",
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
    "Restoration": "pnp.restoration.result",
    "DegradeKeywords": "pnp.restoration.keywords",
    "RestoreKeywords": "pnp.restoration.keywords",
    "degrade": "pnp.restoration.arrays",
    "restore": "pnp.restoration.arrays",
    "localize": "pnp.localisation.localiser",
}


if not TYPE_CHECKING:  # or a type checker would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'pnp' has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
