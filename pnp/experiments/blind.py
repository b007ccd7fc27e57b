"""`pnp benchmark --blind`: what finding a kernel costs, beside restoring with one that is given."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

import pnp
from pnp.estimation.blind import grey_denoiser
from pnp.estimation.blur import estimate_blur, taps
from pnp.experiments.baseline import timed
from pnp.experiments.cases import resized, shake_kernel
from pnp.experiments.common import hardware, sample_image
from pnp.io.tables import Table
from pnp.restoration.reports import write_report

_NOISE = 0.005


def run(sizes: Sequence[int], device: torch.device, output: Path) -> Iterator[Table]:
    rows = [_race(size, device) for size in sizes]
    columns = ("side", "estimate s", "restoration s", "estimate / restoration", "cosine to truth")
    races = [dict(zip(columns, row, strict=True)) for row in rows]
    write_report(
        output / "blind.json", {"version": 1, "hardware": hardware(device), "races": races}
    )
    yield Table("blind", f"Estimating a shake on {hardware(device)}", columns, rows)


def _race(size: int, device: torch.device) -> tuple[float, ...]:
    kernel = shake_kernel(max(size / 25, 5), seed=1)
    blurred = pnp.degrade(resized(sample_image(), size), kernel=kernel, noise=_NOISE).to(device)
    estimate, finding = timed(
        lambda: estimate_blur(blurred, _NOISE, denoise=grey_denoiser(device)), device
    )
    _, restoring = timed(lambda: pnp.restore(blurred, kernel=kernel, device=str(device)), device)
    cosine = taps.likeness(estimate.kernel, torch.from_numpy(kernel).to(estimate.kernel))
    return size, finding, restoring, finding / restoring, cosine
