"""`pnp memory`: peak memory, time and PSNR against block count, image size and halo."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from pnp.blocks.grid import partition
from pnp.denoiser import Denoiser
from pnp.errors import RunError, notes
from pnp.experiments.baseline import rival
from pnp.experiments.cases import Case, resized
from pnp.experiments.common import hardware, sample_image
from pnp.experiments.probe import Probe, network_named
from pnp.io.figures import figure
from pnp.io.tables import Table
from pnp.networks.cards import relative_card

_COLUMNS = ("side", "method", "blocks", "halo", "prior MB", "peak MB", "seconds", "PSNR")


def against_blocks(
    weights: str,
    device: torch.device,
    sides: Sequence[int],
    blocks: Sequence[int],
    halos: Sequence[int | str] | None,
    solver: str,
    sweeps: int,
    plot: Path,
) -> Table:
    halos = halos or [relative_card(network_named(weights).architecture)["halo"]]
    rows: list[tuple[Any, ...]] = []
    probes = []
    for side in sides:
        probes.append(Probe(weights, side, str(device), sweeps=sweeps, deepinv=True))
        for count in blocks:
            own = halos if count > 1 else halos[:1]
            probes += [Probe(weights, side, str(device), count, h, solver, sweeps) for h in own]
    for probe in probes:
        method = f"{rival()} ∇g" if probe.deepinv else solver
        halo = probe.halo if probe.blocks > 1 else None
        notes.info("%s at %d² in %d blocks", method, probe.side, probe.blocks)
        try:
            figures = probe.run()
        except RunError as error:  # running out of memory is a result here
            notes.warning("%s", error)
            continue
        megabytes = (round(figures[key] / 1e6) for key in ("prior_bytes", "peak_bytes"))
        scores = figures["seconds"], figures.get("psnr")
        rows.append((probe.side, method, probe.blocks, halo, *megabytes, *scores))
    if not rows:
        raise RunError("no measurement finished")
    measure = (
        "the CUDA allocator's peak" if device.type == "cuda" else "a fresh process's resident peak"
    )
    _plot(plot, rows, measure)
    title = f"Memory is {measure}; seconds are a sweep's or one ∇g's ({hardware(device)})"
    return Table("memory", title, _COLUMNS, rows)


def against_halo(weights: str, device: torch.device, side: int) -> Table:
    """How far four tiles' ∇g, and four blocks' gradients, are from the whole image's."""
    network = network_named(weights).to(device)
    clean = resized(sample_image()[:, : network.architecture.channels], side).to(device)
    case = Case.of(clean, kernel="gaussian:1.6", noise=0.03, weights=network)
    x, sigma, radius = (
        case.start,
        case.solve.objective.prior.sigma or 0.0,
        network.architecture.radius,
    )
    whole, rows = Denoiser(network).potential_grad(x, sigma), []
    for halo in sorted({0, 8, 16, 24, 32, radius, 2 * radius}):
        prior, blockwise = Denoiser(network, halo=halo).prior(sigma, 1, 4), torch.empty_like(x)
        for box in partition(x.shape, 4):
            box.of(blockwise).copy_(prior.restrict(x, box).gradient(box.of(x)))
        errors = (
            ((own - whole).norm() / whole.norm()).item() for own in (prior.gradient(x), blockwise)
        )
        rows.append((halo, *errors))
    return Table(
        "halo", f"Relative error of ∇g at {side}² in four parts", ("halo", "tiles", "blocks"), rows
    )


def _plot(path: Path, rows: list[tuple[Any, ...]], measure: str) -> None:
    series: dict[str, list[tuple[Any, ...]]] = {}
    for side, method, blocks, halo, megabytes, _, seconds, psnr in rows:
        label = f"{side}², {method}" + ("" if halo is None else f", halo {halo}")
        series.setdefault(label, []).append((blocks, megabytes, seconds, psnr))
    titles = (f"the prior's MB, from\n{measure}", "seconds a sweep", "PSNR (dB)")
    with figure(path, 11, 3.4) as drawing:
        for column, axis in enumerate(drawing.subplots(1, 3), 1):
            for label, points in series.items():
                axis.plot(*np.array(points, float).T[[0, column]], "o-", label=label)
            scale = "linear" if column == 3 else "log"
            axis.set(xscale="log", xlabel="blocks", title=titles[column - 1], yscale=scale)
        drawing.axes[0].legend(fontsize="small")
