"""`pnp benchmark --volumes`: quality against time, beside Richardson and Lucy's method."""

from __future__ import annotations

import functools
import importlib.util
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

import pnp
from pnp.errors import muted, notes
from pnp.experiments.common import hardware
from pnp.experiments.specimens import SPECIMENS, VOXEL, Specimen, simulate, star_field
from pnp.io.figures import figure
from pnp.io.tables import Table
from pnp.operators import Blur
from pnp.restoration.reports import write_report

Curve = list[tuple[float, float]]
"""Seconds, and the PSNR reached by then."""

_PHOTONS = (50, 1000)
_ITERATIONS = (5, 15, 50)
_MOST_ITERATIONS = 1000


def run(shape: tuple[int, int, int], device: torch.device, output: Path) -> Iterator[Table]:
    races = {
        f"{name}, {photons} photons": _race(
            simulate(name, photons, shape), device, output / f"{name}-{photons}.png"
        )
        for name in SPECIMENS
        for photons in _PHOTONS
    }
    write_report(output / "volumes.json", {"version": 1, "hardware": hardware(device), **races})
    _plot(output / "volumes.png", races)
    peers = list(_peers())
    columns = ["specimen", "input", "plane by plane", *peers, "best Richardson–Lucy", "pnp"]
    quality, speed = [], []
    for name, race in races.items():
        curves = race["curves"]
        ends = [curves[peer][-1][1] for peer in peers]
        quality.append(
            [name, race["input"], race["planes"], *ends, race["best"], curves["pnp"][-1][1]]
        )
        passed = next((seconds for seconds, psnr in curves["pnp"] if psnr > max(ends)), math.inf)
        speed.append([name, *(curves[peer][-1][0] for peer in peers), passed, curves["pnp"][-1][0]])
    title = f"PSNR (dB) on {'×'.join(map(str, shape))} voxels; other programs after 50 iterations"
    yield Table("volume-quality", title, columns, quality)
    columns = ["specimen", *peers, "pnp passes them", "pnp ends"]
    yield Table("volume-speed", f"Seconds on {hardware(device)}", columns, speed)
    yield _photometry(device, output / "stars.png")


def best_richardson_lucy(specimen: Specimen) -> float:
    """The PSNR at the best iteration, with the same open boundaries as ours, and with the true
    background. No user could choose either so well."""
    observed, background = torch.from_numpy(specimen.observed), float(specimen.truth.min())
    blur = Blur(specimen.psf, observed.shape, 1, "open", margins=(4, 8, 8))
    coverage = blur.adjoint(torch.ones_like(observed)).clamp_min_(1e-6)
    x, scores = torch.full(blur.input_shape, observed.mean().item()), list[float]()
    while len(scores) < _MOST_ITERATIONS and (len(scores) < 5 or scores[-1] >= scores[-4]):
        x *= blur.adjoint(observed / (blur.apply(x) + background)).clamp_min_(0) / coverage
        scores.append(specimen.psnr(blur.frame.of(x).numpy() + background))
    return max(scores)


def _peers() -> dict[str, Callable[[np.ndarray, np.ndarray, int], np.ndarray]]:
    from skimage.restoration import richardson_lucy

    peers: dict[str, Any] = {"scikit-image": functools.partial(richardson_lucy, clip=False)}
    if importlib.util.find_spec("RedLionfishDeconv"):
        theirs = importlib.import_module("RedLionfishDeconv").doRLDeconvolutionFromNpArrays
        peers["RedLionfish"] = lambda y, psf, count: theirs(y, psf, niter=count, method="cpu")
    return peers


def _race(specimen: Specimen, device: torch.device, picture: Path) -> dict[str, Any]:
    observed, psf = specimen.observed, specimen.psf.astype(np.float32)
    curves: dict[str, Curve] = {}
    for name, deconvolve in _peers().items():
        notes.info("running %s", name)
        for count in _ITERATIONS:
            began = time.perf_counter()
            result = deconvolve(observed, psf, count)
            curves.setdefault(name, []).append((time.perf_counter() - began, specimen.psnr(result)))
    settings: dict[str, Any] = {"device": str(device), "voxel": (VOXEL[1], VOXEL[0]), "axes": "ZYX"}
    with muted():
        flat = pnp.restore(observed, kernel=psf[len(psf) // 2], prior="roughness", **settings).image
        curves["pnp"] = _ours(specimen, settings, picture)
    return {
        "input": specimen.psnr(observed),
        "planes": specimen.psnr(flat),
        "best": best_richardson_lucy(specimen),
        "curves": curves,
    }


def _ours(specimen: Specimen, settings: dict[str, Any], picture: Path) -> Curve:
    """The clock runs from the call on, and stops only for scoring."""
    curve: Curve = []
    began = time.perf_counter()

    def score(image: np.ndarray, record: object) -> None:
        nonlocal began
        now = time.perf_counter()
        curve.append((now - began, specimen.psnr(image)))
        began += time.perf_counter() - now

    result = pnp.restore(specimen.observed, kernel=specimen.psf, callback=score, **settings)
    score(result.image, {})
    result.plot(picture)
    return curve


def _photometry(device: torch.device, picture: Path) -> Table:
    peaks = np.repeat([10.0, 30, 300, 3000], [40, 12, 8, 4])
    field = star_field(peaks)
    with muted():
        image = pnp.restore(field.observed, kernel=field.kernel, device=str(device)).image
    frames = {"before": field.observed, "after": image}
    with figure(picture, 8, 4.3) as drawing:
        for axis, (title, frame) in zip(drawing.subplots(1, 2), frames.items(), strict=True):
            stretched = np.arcsinh((frame - field.sky) / np.sqrt(field.sky) / 3)
            axis.imshow(stretched, cmap="gray", vmin=-1, vmax=5)
            axis.set_title(title)
            axis.set_axis_off()
    kept = [field.photometry(frame) / field.fluxes for frame in frames.values()]
    rows = [
        [
            f"{peak:g}",
            *(100 * f(shares[peaks == peak]) for shares in kept for f in (np.mean, np.std)),
        ]
        for peak in np.unique(peaks)
    ]
    columns = ["peak over noise", "input", "its scatter", "restored", "its scatter"]
    return Table("photometry", "The flux in an aperture, in per cent of the truth", columns, rows)


def _plot(path: Path, races: dict[str, dict[str, Any]]) -> None:
    with figure(path, 10, 7) as drawing:
        for axis, (title, race) in zip(drawing.subplots(2, 2).flat, races.items(), strict=True):
            for name, curve in race["curves"].items():
                axis.plot(*zip(*curve, strict=True), "-" if name == "pnp" else "o-", label=name)
            axis.axhline(race["best"], color="grey", linestyle=":", label="best Richardson–Lucy")
            axis.set(title=title, xlabel="seconds", ylabel="PSNR (dB)")
        axis.legend()
