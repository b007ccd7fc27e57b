"""One module for each value of `--noise-model`. This one imports no torch."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pnp.model.noise import Noise

NOISE_MODELS: dict[str, str | type[Noise]] = {
    "gaussian": "pnp.likelihoods.gaussian:Gaussian",
    "camera": "pnp.likelihoods.camera:Camera",
    "poisson": "pnp.likelihoods.poisson:Poisson",
    "impulse": "pnp.likelihoods.impulse:Impulse",
}
"""A subclass of `Noise` for each name, or where to find it."""


def __getattr__(name: str) -> Any:
    if name != "Noise":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return pkgutil.resolve_name("pnp.model.noise:Noise")


def noise_model(name: str) -> type[Noise]:
    entry = NOISE_MODELS[name]
    return pkgutil.resolve_name(entry) if isinstance(entry, str) else entry
