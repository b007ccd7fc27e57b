"""Section 5 of the iPiano paper: a two-variable example, denoising and compression."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp.compression.codec import decode, encode
from pnp.compression.options import CompressOptions
from pnp.experiments.common import Request
from pnp.experiments.grey import find, grey_image
from pnp.experiments.ipiano_denoising import denoising
from pnp.io.figures import figure
from pnp.io.tables import Table
from pnp.solvers.ipiano import IPiano
from pnp.terms import Differentiable, Problem
from pnp.terms.l1 import L1

_MU = 100.0


def run(request: Request) -> Iterator[Table]:
    preset = request.preset()
    yield _escapes(request, preset["example"])
    yield from denoising(request, preset["denoising"])
    yield _compression(request, preset["compression"])


def example() -> Problem:
    """The paper's (27). Each variable has a local minimum at 0 and the global one near 0.99."""
    return Problem(Differentiable(lambda x: torch.log1p(_MU * (x - 1) ** 2).sum() / 2), L1(1.0))


def example_path(start: list[float], inertia: float, sweeps: int) -> Tensor:
    states = IPiano(_MU, inertia, "constant").iterate(example(), torch.tensor(start).double())
    return torch.stack([state.x for state in itertools.islice(states, sweeps + 1)])


def _escapes(request: Request, preset: dict[str, Any]) -> Table:
    problem, rows = example(), []
    grid = np.linspace(-2.2, 3.2, 200)
    line = np.array([problem.value(torch.tensor([t])).item() for t in grid])
    with figure(request.output / "example.png", 9, 4.4) as drawing:
        for axes, inertia in zip(drawing.subplots(1, 2), (0.0, 0.75), strict=True):
            axes.contour(grid, grid, line[:, None] + line, 30, linewidths=0.5)
            axes.set(title=f"β = {inertia:g}", aspect="equal")
            for start in preset["starts"]:
                path = example_path(start, inertia, preset["sweeps"])
                axes.plot(*path.numpy().T, ".-", markersize=3)
                axes.plot(*path[-1].tolist(), "kD")
                end = "({:.2f}, {:.2f})".format(*(path[-1] + 0))
                rows.append([inertia, str(tuple(start)), end, problem.value(path[-1]).item()])
    title = "Figure 2. The paper: the global minimum from 1 of 4 starts at β = 0, from all at 0.75"
    return Table("example", title, ["β", "start", "end", "h"], rows)


def _compression(request: Request, preset: dict[str, Any]) -> Table:
    rows, pictures = [], []
    found = [name for name in preset["images"] if find(request, name) is not None]
    for wanted in found or list(preset["images"])[:1]:
        strength, *published = preset["images"][wanted]
        name, clean = grey_image(request, wanted, preset["size"])
        image = clean[0].cpu().numpy()
        compressed, report = encode(
            image, CompressOptions(strength=strength, max_sweeps=preset["sweeps"])
        )
        figures = (report[key] for key in ("mse_relaxed", "mse_unquantised", "bytes"))
        rows.append([name, "ours", strength, report["energy"], 100 * report["density"], *figures])
        rows.append([wanted, "paper", strength, *published, None])
        white = np.ones(compressed.shape)
        white.flat[compressed.positions] = 0
        pictures.append((image[0], white, decode(compressed)[0]))
    with figure(request.output / "compression.png", 9, 3 * len(pictures)) as drawing:
        panels = drawing.subplots(len(pictures), 3, squeeze=False)
        for axes, picture in zip(panels.flat, itertools.chain(*pictures), strict=True):
            axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
    columns = ["image", "source", "λ", "energy", "density (%)", "MSE", "with GVO", "bytes"]
    title = "Table 3: diffusion compression at {size}×{size}, {sweeps} iterations".format(**preset)
    return Table("compression", title, columns, rows)
