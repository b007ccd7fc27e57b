"""Whether a blur met the scene beyond the frame, or black."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from pnp.errors import notes
from pnp.model.optics import Optics


def with_boundary(optics: Optics, light: Tensor) -> Optics:
    """It met black if the rim of the 1×C×H×W `light` is far more level once it is divided by the
    share of the kernel that lay inside."""
    if optics.psf is None or optics.boundary != "open" or optics.scale != 1 or not optics.single:
        return optics
    dark, grey = replace(optics, boundary="dark"), light[0].mean(0)
    inside = dark.geometry(light).operator.apply(torch.ones_like(grey)).clamp_min_(0.1)

    def tilt(x: Tensor) -> Tensor:
        rims = [(x.diff(dim=a) * inside.diff(dim=a)).sum(1 - a).abs().sum() for a in (0, 1)]
        return rims[0] + rims[1]

    if min(grey.shape) < 2 * max(optics.kernel.shape) or not tilt(grey / inside) < tilt(grey) / 4:
        return optics
    notes.info("the blur met black beyond the frame, as a convolution that pads with zeros does")
    return dark
