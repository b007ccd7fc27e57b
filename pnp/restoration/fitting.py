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
from pnp.estimation.halos import sharpening, unsharpened
from pnp.estimation.mismatch import Mismatch, find_mismatch, resized_kernel
from pnp.likelihoods.camera import Camera
from pnp.likelihoods.gaussian import Gaussian
from pnp.priors.base import Prior
from pnp.restoration.observation import Findings, Source
from pnp.restoration.optics import Optics
from pnp.restoration.scene import Scene
from pnp.terms.curves import Srgb

_CLEAR_ADVANTAGE = 0.01
_GROSS_ERROR, _GROSS_SIZE = 0.16, 0.6
_ERROR_WEIGHT = 2.0  # the error gathers at edges, and so does more harm than white noise would
_GLARE = 2  # pixels round a clipped one
_CELL_ERROR = 0.05  # of the contrast, over the cells a side: a blur varies within a cell too
_TRUST = (0.25, 4.0)


def fitted(scene: Scene, source: Source, optics: Optics, prior: Prior, findings: Findings) -> Scene:
    """The scene with its `light`, its model error, and without a thumbnail's halos."""
    options = scene.options
    curve = Srgb(scene.units.low, scene.units.span)
    if options.gamma == "srgb" and options.blurred:
        scene = replace(scene, light=curve)
    if options.literal or scene.noise.absolute or prior.counting or not optics.single:
        return scene
    if options.kernel is None and options.scale > 1:
        return _without_halos(scene, source, findings) if options.noise == "auto" else scene
    if (
        options.varying
        and optics.relative_error
        and options.noise == "auto"
        and optics.kernel.size > 1
    ):
        error = _CELL_ERROR / max(options.kernel_grid)
        return replace(scene, level=math.hypot(scene.level, error))
    if options.kernel is None or options.scale > 1 or options.varying:
        return scene
    image, avoided = scene.geometry.frame.of(scene.guess())[0], _avoided(scene)
    scene = _with_model_error(scene, image, avoided, optics, prior, findings)
    open_question = options.gamma == "auto" and source.encoded and prior.curved
    open_question = open_question and options.boundary == "open"  # no camera wraps round
    if not (open_question and isinstance(scene.noise, Gaussian) and min(image.shape[1:]) >= 32):
        return scene
    evidence = image, avoided, optics.kernel, scene.level, curve
    if findings.once("gamma", light_advantage, *evidence) < _CLEAR_ADVANTAGE:
        return scene
    notes.info("gamma: the blur acted on light, before it was encoded as sRGB")
    return replace(scene, light=curve)


def _avoided(scene: Scene) -> Tensor | None:
    if scene.clipped is None:
        return scene.missing
    clipped = scene.clipped[0].any(0)
    clipped = (clipped if scene.missing is None else clipped & ~scene.missing)[None].to(scene.data)
    for reach in ((_GLARE, 0), (0, _GLARE)):
        clipped = F.max_pool2d(clipped, (2 * reach[0] + 1, 2 * reach[1] + 1), 1, reach)
    clipped = clipped[0] > 0
    return clipped if scene.missing is None else clipped | scene.missing


def _without_halos(scene: Scene, source: Source, findings: Findings) -> Scene:
    whole, lossy = scene.missing is None, source.blocks > 0
    amount = findings.once("halos", lambda: sharpening(scene.data[0], lossy) if whole else 0)
    if not (amount and whole):
        return scene
    notes.info("the picture seems sharpened by about %.0f%%, which is undone first", 100 * amount)
    return replace(scene, data=unsharpened(scene.data, amount))


def _with_model_error(
    scene: Scene,
    image: Tensor,
    avoided: Tensor | None,
    optics: Optics,
    prior: Prior,
    findings: Findings,
) -> Scene:
    """With a stated `--noise`, the user has chosen the model, and is only warned."""
    ours, white = scene.options.noise == "auto", not isinstance(scene.noise, Camera)
    evidence = image, avoided, optics.kernel, scene.level, white, optics.relative_error
    found = findings.once("fit", find_mismatch, *evidence)
    facts = scene.facts | {"kernel_size": found.size, "kernel_error": found.error}
    findings.once("warned", _warn, found, ours, optics)
    if not ours:
        return replace(scene, facts=facts)
    if found.size < 1:
        smaller = optics.with_taps(resized_kernel(optics.kernel, found.size))
        geometry = prior.geometry(smaller.geometry(scene.data))
        passband = scene.passband * geometry.passband / scene.geometry.passband
        scene = replace(scene, geometry=geometry, passband=passband)
    if (error := _ERROR_WEIGHT * found.level) < scene.level / 3:
        return replace(scene, facts=facts)
    level = math.hypot(scene.level, error)
    notes.info("the kernel's own error adds to the noise, making it %.4g", level * scene.units.span)
    energy = _contrast(image, optics.kernel)
    usual = findings.once("contrast", lambda: max(energy.mean().item(), 1e-20))
    variance = energy.mul_(error**2 / usual).add_(scene.level**2)
    return replace(scene, level=level, trust=(level**2 / variance).clamp_(*_TRUST), facts=facts)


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


def _contrast(image: Tensor, kernel: np.ndarray) -> Tensor:
    """The squared gradient within the kernel's reach of each pixel."""
    cell, grey = max(max(kernel.shape) // 3, 2), image.mean(0)[None, None]
    coarse = F.avg_pool2d(grey, 2, ceil_mode=True)
    energy = torch.hypot(*torch.gradient(coarse, dim=(2, 3))).square_()
    energy = F.avg_pool2d(energy, -(-cell // 2), ceil_mode=True)
    energy = F.avg_pool2d(energy, 3, 1, 1, count_include_pad=False)
    return F.interpolate(energy, grey.shape[2:], mode="bilinear")[0, 0]
