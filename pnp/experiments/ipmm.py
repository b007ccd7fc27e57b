"""The iPMM paper's deblurring under impulses and its low-rank inpainting, beside our defaults."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.errors import notes
from pnp.experiments import samples
from pnp.experiments.common import Request, sample_image
from pnp.experiments.trials import gallery, timed
from pnp.io.tables import Table
from pnp.model.holes import fill_holes
from pnp.operators import Blur, Mask
from pnp.restoration.arrays import degrade, restore
from pnp.solvers.ipmm import IPMM
from pnp.solving.quality import psnr
from pnp.terms.bounds import Bounds
from pnp.terms.composite import Composite, Pixels
from pnp.terms.factors import Factors
from pnp.terms.penalties import Exponential, Power
from pnp.terms.total_variation import TotalVariation

_BELL = np.exp(-(np.arange(-4, 5) ** 2) / 8)
_KERNELS = {
    "average": np.full((7, 7), 1 / 49),
    "gaussian": np.outer(_BELL, _BELL) / _BELL.sum() ** 2,
}
_WORDS = "These letters hide what lies under them, and the solver has to find it again. " * 9

Source = Callable[[str, int], tuple[str, Tensor]]


def run(request: Request) -> Iterator[Table]:
    preset = request.preset()
    source = functools.cache(functools.partial(_image, request, preset["crop"]))
    yield _deblurring(request, preset["deblurring"], source)
    yield _inpainting(request, preset["inpainting"], source)
    yield _texture(request, preset["texture"])


def _image(request: Request, crop: int | None, name: str, channels: int) -> tuple[str, Tensor]:
    """The paper's image, or else one of scikit-image's, and which it is."""
    image = request.image(name)
    if image is None or image.shape[1] != channels:
        stand_in = "camera" if channels == 1 else "astronaut"
        notes.warning("--data holds no %s, so scikit-image's %s stands in", name, stand_in)
        image = torch.nn.functional.avg_pool2d(sample_image(stand_in), 2).to(request.device)
        name = f"{stand_in} for {name}"
    if crop is not None:
        top, left = (max(side - crop, 0) // 2 for side in image.shape[-2:])
        name, image = f"{name}, cropped", image[..., top : top + crop, left : left + crop]
    return name, image.contiguous()


def _deblurring(request: Request, preset: dict[str, Any], source: Source) -> Table:
    rows = []
    for name, blur, share, nu, rho, published in preset["cases"]:
        label, clean = source(name, 1)
        model = {"kernel": _KERNELS[blur], "noise_model": "impulse"}
        data = degrade(clean, noise=share, boundary="periodic", **model)
        problem = Composite(
            Blur(_KERNELS[blur], clean.shape),
            data,
            Exponential(preset["epsilon"]),
            TotalVariation(nu, periodic=True),
            Pixels(Bounds(0.0, 1.0)),
        )
        gamma = min(rho / nu, 50)
        result = timed(problem, IPMM(gamma, gamma, min(gamma, 10)), data, preset["sweeps"])
        photographed, device = degrade(clean, noise=share, **model), str(request.device)
        periodic = restore(data, boundary="periodic", device=device, **model).image
        default = restore(photographed, device=device, **model).image
        images = {"observed": data, "the paper's settings": result.x, "default flags": default}
        gallery(request.output / f"{name}-{blur}-{round(100 * share)}.png", clean, images)
        ours = [psnr(x[0], clean[0]) for x in (result.x, periodic, default)]
        rows.append([label, blur, f"{share:.0%}", published, *ours])
    columns = ["image", "blur", "impulses", "paper", "its settings"]
    columns += ["--boundary periodic", "default flags"]
    title = "Deblurring under salt and pepper: PSNR of one draw"
    return Table("deblurring", title, columns, rows)


def _inpainting(request: Request, preset: dict[str, Any], source: Source) -> Table:
    label, clean = source(preset["image"], 3)
    masks = {
        "blocks": samples.holes(clean.shape, 50 / 256),
        "text": samples.page(_WORDS, (clean.shape[-2], clean.shape[-1]), 14)[0, 0] == 0,
    }
    rows = []
    for kind, share, nu, published in preset["cases"]:
        missing = masks[kind].to(request.device)
        data = degrade(clean, mask=missing, noise=share, noise_model="impulse")
        known = ~missing & ((data > 0) & (data < 1) | (share == 0))
        planes = []
        for plane, start in zip(data[0], fill_holes(data, known.to(data))[0], strict=True):
            variation = TotalVariation(nu, isotropic=False)
            factors = Factors(plane.shape, preset["strength"])
            problem = Composite(Mask(~missing), plane, Power(1e-5), variation, factors)
            planes.append(timed(problem, IPMM(100, 10, balance=0.1), start, preset["sweeps"]).x)
        model: dict[str, Any] = {"mask": missing, "noise_model": "impulse" if share else "gaussian"}
        images = {
            "observed": data,
            "the paper's model": torch.stack(planes)[None],
            "--prior tv": restore(data, prior="tv", device=str(request.device), **model).image,
        }
        gallery(request.output / f"inpainting-{kind}-{round(100 * share)}.png", clean, images)
        ours = [psnr(x[0], clean[0]) for x in images.values()][1:]
        rows.append([label, kind, f"{share:.0%}", published, *ours])
    columns = ["image", "mask", "impulses", "paper", "its model", "--prior tv"]
    return Table("inpainting", "Inpainting: PSNR, with masks of our own", columns, rows)


def _texture(request: Request, preset: dict[str, Any]) -> Table:
    clean = samples.tiles(preset["side"], preset["period"]).to(request.device)
    scattered = np.random.default_rng(0).random(clean.shape[-2:]) < 0.3
    missing = samples.holes(clean.shape, 0.2) | torch.from_numpy(scattered)
    data = degrade(clean, mask=missing, noise=preset["noise"])
    given: dict[str, Any] = {"mask": missing, "device": str(request.device)}
    candidates = [restore(data, prior="tv", strength=s, **given) for s in preset["tv_strengths"]]
    images = {
        "observed": data,
        "best TV": max((c.image for c in candidates), key=lambda x: psnr(x[0], clean[0])),
        "--prior lowrank": restore(
            data, prior="lowrank", max_sweeps=preset["sweeps"], **given
        ).image,
    }
    gallery(request.output / "texture.png", clean, images)
    rows = [[name, psnr(x[0], clean[0])] for name, x in images.items()]
    return Table("texture", "Repeated colour tiles with missing pixels", ["result", "PSNR"], rows)
