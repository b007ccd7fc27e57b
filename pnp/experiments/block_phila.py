"""`pnp reproduce block-phila`: the paper's Tables 1 and 2, its curves, and memory."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.experiments.cases import resized
from pnp.experiments.common import Request, hardware, load_image, sample_image
from pnp.experiments.evaluation import Evaluation, Run
from pnp.experiments.memory import against_blocks
from pnp.experiments.trials import convergence
from pnp.io.images import find_images
from pnp.io.tables import Table

_COLUMNS = (
    "blocks",
    "solver",
    "paper dB",
    "paper itr",
    "dB",
    "sweeps",
    "seconds",
    "final dB",
    "final sweeps",
)


def run(request: Request) -> Iterator[Table]:
    preset, weights = request.preset(), request.weights or "colour"
    images = _images(request, preset["side"])
    evaluation = Evaluation(request.output / "solves")
    for task, entry in preset["tasks"].items():
        model = entry["options"] | {"boundary": "periodic"}
        common = {"weights": weights, "effort": "exact", "max_sweeps": preset["max_sweeps"]}
        common["tol"] = preset["tolerance"]
        common |= entry["official"] if weights.startswith("gsdrunet") else {}
        runs, curves = {}, dict[str, Any]()
        for blocks, solver in itertools.product(preset["blocks"], preset["solvers"]):
            if blocks == 1 or solver != "gs-pnp":
                method = dict(common, solver=solver, blocks=blocks, device=str(request.device))
                own = runs[blocks, solver] = [
                    evaluation.run(x, model, method) for x in images.values()
                ]
                panel = curves.setdefault(f"{next(iter(images))}, {blocks} blocks", {})
                panel[solver] = own[0]["history"]
                notes.info("%s: %s in %d blocks is done", task, solver, blocks)
        rows = [_row(key, own, entry["paper"], preset["tolerance"]) for key, own in runs.items()]
        convergence(request.output / f"{task}.png", curves)
        title = f"{task}: means over {', '.join(images)} ({hardware(request.device)})"
        yield Table(task, title, _COLUMNS, rows)
    memory = preset["memory"]
    plot = request.output / "memory.png"
    yield against_blocks(
        weights, request.device, [memory["side"]], memory["blocks"], None, "phila-v1", 1, plot
    )


def _images(request: Request, side: int | None) -> dict[str, Tensor]:
    if request.data is None:
        notes.warning("no --data: using scikit-image's astronaut in place of Set3C")
        images = {"astronaut": resized(sample_image(), 256)}
    elif not (images := {path.stem: load_image(path) for path in find_images(request.data)}):
        raise InputError(f"--data: {request.data} holds no image")
    return {name: resized(x, side) if side else x for name, x in images.items()}


def _row(
    key: tuple[int, str], runs: list[Run], paper: dict[int, Any], tolerance: float
) -> tuple[Any, ...]:
    """Where the paper's rule stops, and where the run ended, after the final denoising."""
    stops = []
    for history in (one["history"] for one in runs):
        values = np.array([record["objective"] for record in history])
        calm = np.flatnonzero(np.abs(np.diff(values)) <= tolerance * np.abs(values[:-1]))
        last = calm[0] + 1 if len(calm) else len(history) - 1
        stops.append((history[last]["psnr"], last + 1, history[last]["seconds"]))
    decibels, sweeps, seconds = np.mean(stops, 0).tolist()
    final, length = np.mean([(one["psnr"], len(one["history"])) for one in runs], 0).tolist()
    published = paper.get(key[0], {}).get(key[1], (None, None))
    return (*key, *published, decibels, round(sweeps), seconds, final, round(length))
