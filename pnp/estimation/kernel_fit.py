"""Hold the stated blur against the data: what it acted on, and how far it can be trusted."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.errors import notes
from pnp.estimation.gamma import light_advantage
from pnp.estimation.halos import sharpening
from pnp.estimation.mismatch import Mismatch, find_mismatch, resized_kernel
from pnp.estimation.outliers import unexplained
from pnp.model.degradation import Degradation, KernelError, Validity
from pnp.model.holes import filled
from pnp.model.noise import Evidence
from pnp.model.observation import Source, either, in_any_plane
from pnp.model.optics import Optics
from pnp.model.stated import Stated
from pnp.optics import Kernel
from pnp.terms.curves import Srgb

_CLEAR_ADVANTAGE = 0.01
_GROSS_ERROR, _GROSS_SIZE = 0.16, 0.6
_ERROR_WEIGHT = 2.0  # the error gathers at edges, and so does more harm than white noise would
_LEEWAY = 1.2  # the spectrum tells the noise less exactly than the reader does
_GLARE = 2  # pixels round a clipped one
_CELL_ERROR = 0.05  # of the contrast, over the cells a side: a blur varies within a cell too


def with_kernel_fit(
    own: Degradation, seen: Evidence, source: Source, stated: Stated
) -> Degradation:
    """The degradation with its `light`, its kernel's error, and a thumbnail's `sharpening`."""
    optics, curve = own.optics, Srgb(own.units.low, own.units.span)
    if stated.gamma == "srgb" and optics.blurred:
        own = replace(own, light=curve)
    if stated.literal or own.counts or not optics.blurred:
        return own
    if optics.psf is None:
        return _with_sharpening(own, seen) if stated.noise is None else own
    if optics.varying and optics.relative_error and stated.noise is None:
        return replace(own, kernel_error=KernelError(_CELL_ERROR / max(optics.grid)))
    if optics.scale > 1 or not optics.single:
        return own
    image, avoided = filled(seen.data, own.validity.missing)[0], _avoided(own.validity)
    if own.units.stabiliser is not None:
        image = own.units.stabiliser.encode(image)
    own = _with_error(own, image, avoided, stated.noise is None)
    open_question = stated.gamma is None and source.encoded and not stated.linear
    open_question = open_question and optics.boundary != "periodic"  # no camera wraps round
    if not (
        open_question
        and own.noise.convex
        and own.noise.black is None
        and min(image.shape[1:]) >= 32
    ):
        return own
    if light_advantage(image, avoided, optics.kernel, own.level, curve) < _CLEAR_ADVANTAGE:
        return own
    notes.info("gamma: the blur acted on light, before it was encoded as sRGB")
    return replace(own, light=curve)


def _avoided(validity: Validity) -> Tensor | None:
    missing, clipped = in_any_plane(validity.missing), in_any_plane(validity.clipped)
    if clipped is None:
        return missing
    near = clipped[None].float()
    for reach in ((_GLARE, 0), (0, _GLARE)):
        near = F.max_pool2d(near, (2 * reach[0] + 1, 2 * reach[1] + 1), 1, reach)
    return either(missing, near[0] > 0)


def _with_sharpening(own: Degradation, seen: Evidence) -> Degradation:
    if seen.missing is not None or not (amount := sharpening(seen.data[0])):
        return own
    notes.info(
        "the picture is sharpened or jagged by about %.0f%%, which is undone first", 100 * amount
    )
    return replace(own, sharpening=amount)


def _with_error(own: Degradation, image: Tensor, avoided: Tensor | None, ours: bool) -> Degradation:
    """With a stated `--noise` the model is not `ours`: the user chose it, and is only warned."""
    optics, level, white = own.optics, own.level, own.noise.map is None
    found = find_mismatch(image, avoided, optics.kernel, level, white, optics.relative_error)
    own = replace(own, facts={**own.facts, "kernel_size": found.size, "kernel_error": found.error})
    _warn(found, ours, optics)
    if ours and found.size < 1:
        assert optics.psf is not None
        smaller = resized_kernel(optics.psf.taps[0, 0], found.size)
        own = replace(own, optics=replace(optics, psf=Kernel(smaller[None, None])))
    # The blur leaves gaps in which noise shows for certain, whatever the reader made of it.
    shown = found.noise or unexplained(image[None], optics)  # too small a picture has no spectrum
    error, unread = (
        _ERROR_WEIGHT * found.level,
        max(shown**2 - (_LEEWAY * level) ** 2, 0) ** 0.5,
    )
    if not ours or (total := math.hypot(error, unread)) < level / 3:
        return own
    cause = (
        "the kernel's own error adds to the noise"
        if error > unread
        else "the blur's gaps show more noise"
    )
    notes.info("%s, making it %.4g", cause, math.hypot(level, total) * own.units.span)
    edges = (
        max(edge_energy(image, own.optics.kernel).mean().item(), 1e-20) if error > unread else 0.0
    )
    return replace(own, kernel_error=KernelError(total, edges))


def _warn(found: Mismatch, ours: bool, optics: Optics) -> None:
    gross = found.error >= _GROSS_ERROR and (found.sure or not optics.relative_error)
    if found.size < _GROSS_SIZE or gross:
        remedy = "so it is applied gently; " if ours else "so expect ringing; drop --noise, "
        notes.warning(
            "the kernel does not fit this image, which holds detail that such a blur would have "
            "removed, %s%s",
            remedy,
            "if the blur varies, try --kernel-grid 3x3"
            if optics.relative_error
            else "check its size and orientation, or try --kernel auto",
        )
    elif found.size < 1 and not found.sure:
        if ours:
            notes.info("the kernel may be too wide, so it is shrunk to %.0f%%", 100 * found.size)
    elif found.size < 1:
        remedy = "so it is shrunk to that; give --noise to keep it as it is"
        notes.warning(
            "the kernel seems too wide: the image's blur has about %.0f%% of its size, %s",
            100 * found.size,
            remedy if ours else "so expect halos; give a smaller --kernel, or drop --noise",
        )


def edge_energy(image: Tensor, kernel: np.ndarray) -> Tensor:
    """The squared gradient within the kernel's reach of each pixel."""
    cell, grey = max(max(kernel.shape) // 3, 2), image.mean(0)[None, None]
    coarse = F.avg_pool2d(grey, 2, ceil_mode=True)
    energy = torch.hypot(*torch.gradient(coarse, dim=(2, 3))).square_()
    energy = F.avg_pool2d(energy, -(-cell // 2), ceil_mode=True)
    energy = F.avg_pool2d(energy, 3, 1, 1, count_include_pad=False)
    return F.interpolate(energy, grey.shape[2:], mode="bilinear")[0, 0]
