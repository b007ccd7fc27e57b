"""Measures by which a result shows, with no clean image, that its model was wrong."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from pnp.estimation.samples import some_values
from pnp.restoration.stages import Work

VISIBLE = 0.01  # of the contrast: a smaller residual harms no picture
_GATHERED = 0.7  # text and speckle stay below it
_SOME_BLACK = 0.03  # of the pixels
_STRAYS = 0.005  # the share of the residual that does not count


def unsupported(work: Work, floor: float = 1) -> float:
    """What the blur hides of the result, over what a second blur would hide of the blurred one.

    It is small for any scene, whose spectrum falls, and large for amplified noise and stripes. It
    is 0 where the hidden part is no larger than `floor` times the noise.
    """
    scene, x = work.scene, work.x
    assert x is not None
    operator, once = scene.geometry.operator, scene.geometry.operator.apply(x)
    hidden = (scene.geometry.frame.of(x) - once).norm()
    if hidden <= floor * scene.level * once.numel() ** 0.5:
        return 0.0
    return (hidden / operator.apply(scene.extended(once)).sub_(once).norm()).item()


def in_the_gaps(work: Work) -> bool:
    """Whether the hidden detail gathers where the blur passes under a tenth, as against where it
    passes up to a third. White detail scores 1, a scene's less, and amplified noise more."""
    geometry, x = work.scene.geometry, work.x
    assert x is not None

    def share(detail: Tensor) -> Tensor:
        gaps = geometry.operator.solve(detail, 100.0)
        return gaps.norm() / geometry.operator.solve(detail, 8.0).sub_(gaps).norm()

    hidden = geometry.frame.spread(geometry.frame.of(x) - geometry.operator.apply(x), x.shape)
    white = torch.randn(x.shape[-2:], generator=torch.Generator().manual_seed(0)).to(x)
    return bool(share(hidden) > _GATHERED * share(white.expand_as(x).contiguous()))


def darker_than_black(work: Work) -> float:
    """The share of samples that are so by more than the noise, in a picture for display. It is 0
    if parts of the scene are truly black, for errors there are clipped with no harm."""
    scene, x = work.scene, work.x
    assert x is not None
    if not scene.encoded or scene.units.stabiliser is not None:
        return 0.0
    margin = max(scene.noise.level, VISIBLE)
    if (scene.data.amax(1) < scene.black + margin).float().mean() > _SOME_BLACK:
        return 0.0
    dark = scene.geometry.frame.of(x) < scene.black - max(scene.level, VISIBLE)
    return dark.count_nonzero().item() / dark.numel()


def fit(work: Work) -> float:
    """The root mean square of the residual, over the noise's."""
    scene, x = work.scene, work.x
    assert x is not None
    curve, units = scene.light or scene.units.stabiliser, scene.units
    if curve is not None and scene.blurred:
        predicted = curve.encode(scene.geometry.operator.apply(curve.decode(x)))
    else:
        predicted = scene.geometry.operator.apply(x)
    if (beyond := scene.beyond()) is not None:
        predicted += beyond
    spread = (
        scene.noise.spread(predicted)
        if units.stabiliser is None
        else scene.noise.stabilised(units.stabiliser)
    )
    residual = predicted.sub_(scene.data).div_(spread)
    if scene.clipped is not None:
        residual.masked_fill_(scene.clipped & (residual > 0), 0)
    sizes = some_values(torch.atleast_3d(residual).flatten(0, -3), scene.missing).ravel() ** 2
    sizes.sort()
    kept = sizes[: math.ceil((1 - _STRAYS) * len(sizes))]
    with_error = (
        max(scene.level * scene.geometry.gain / scene.noise.under_blur(), 1)
        if units.stabiliser is None
        else 1
    )
    return math.sqrt(kept.mean()) / with_error
