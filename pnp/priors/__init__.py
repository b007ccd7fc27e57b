"""One module for each value of `--prior`: its terms and their default weights. This one imports no
torch."""

from __future__ import annotations

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

    from pnp.priors.base import Prior, PriorSettings

PRIORS = {
    "gs": "gradient_step:GradientStep",
    "tv": "total_variation:Variation",
    "wavelet": "wavelet:Wavelets",
    "foe": "experts:Experts",
    "text": "text:Text",
    "lowrank": "low_rank:LowRank",
    "roughness": "roughness:Smoothness",
}
PRIORS_FLAGS = ("weights", "activation", "sigma", "blocks", "halo", "isotropic")
"""Those that only some priors take."""


def make_prior(name: str, settings: PriorSettings, device: torch.device) -> Prior:
    place = PRIORS[name] if settings.denoiser is None else "black_box:BlackBox"
    return pkgutil.resolve_name(f"{__name__}.{place}")(settings, device)
