"""`pnp reproduce block-phila`: the paper's Tables 1 and 2, its curves, and memory."""

from __future__ import annotations

import hashlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.experiments.cases import Case, resized
from pnp.experiments.common import Request, Table, hardware, load_image, sample_image
from pnp.experiments.memory import against_blocks
from pnp.io.figures import figure
from pnp.io.images import find_images
from pnp.networks.cards import load_model
from pnp.restoration.reports import write_report

Run = dict[str, Any]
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
    parameters = load_model(weights).network.state_dict().values()
    model_mark = hashlib.sha256(b"".join(p.numpy().tobytes() for p in parameters)).hexdigest()
    for task, entry in preset["tasks"].items():
        options = {"weights": weights} | entry["options"]
        if weights.startswith("gsdrunet"):
            options |= entry["official"]
        runs = {}
        for blocks, solver in itertools.product(preset["blocks"], preset["solvers"]):
            if blocks == 1 or solver != "gs-pnp":
                own = options | {"solver": solver, "blocks": blocks}
                onward = blocks in entry.get("onward", ())
                runs[blocks, solver] = [
                    _solved(request, preset, model_mark, x, own, onward) for x in images.values()
                ]
                notes.info("%s: %s in %d blocks is done", task, solver, blocks)
        rows = [_row(key, own, entry["paper"], preset["tolerance"]) for key, own in runs.items()]
        _plot(request, task, {key: own[0] for key, own in runs.items()}, next(iter(images)))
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
    return {
        name: (resized(x, side) if side else x).to(request.device) for name, x in images.items()
    }


def _solved(
    request: Request,
    preset: dict[str, Any],
    mark: str,
    clean: Tensor,
    options: dict[str, Any],
    onward: bool,
) -> Run:
    """One solve, to the paper's stop or `onward` to ours. It is stored under all that decides it,
    so an interrupted run goes on."""
    case = Case.of(clean, **options)
    limits = {
        "max_sweeps": preset["max_sweeps"] or case.solve.method.sweeps,
        "tol": case.solve.method.tol,
    }
    identity = repr(
        (
            mark,
            options,
            case.solve.objective.prior.strength,
            case.solve.objective.prior.sigma,
            limits,
            hardware(request.device),
        )
    ).encode()
    name = hashlib.sha256(identity + clean.cpu().numpy().tobytes()).hexdigest()[:20]
    path = request.output / "solves" / f"{name}.json"
    if not path.exists() or (onward and _stored(path)["stop_reason"] == "stopped"):
        result = case.run(track=True, calm=-1 if onward else preset["tolerance"], **limits)
        facts = {"stop_reason": result.stop_reason, "psnr": case.psnr(result.x)}
        write_report(path, {"version": 1, **options, **facts, "history": result.history})
    return _stored(path)


def _stored(path: Path) -> Run:
    return json.loads(path.read_text(encoding="utf-8"))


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


def _plot(request: Request, task: str, runs: dict[tuple[int, str], Run], image: str) -> None:
    counts = list(dict.fromkeys(blocks for blocks, _ in runs))
    least = min(one["history"][-1]["objective"] for one in runs.values()) * (1 - 1e-5)
    with figure(request.output / f"{task}.png", 4.2 * len(counts), 6.5) as drawing:
        axes = drawing.subplots(2, len(counts), squeeze=False, sharex=True, sharey="row")
        for (blocks, solver), one in runs.items():
            top, bottom = axes[:, counts.index(blocks)]
            seconds, psnr, values = np.array(
                [(r["seconds"], r["psnr"], r["objective"]) for r in one["history"]]
            ).T
            colour = "k" if solver == "gs-pnp" else f"C{solver[-1]}"
            top.semilogx(seconds, psnr, colour, label=solver)
            bottom.loglog(seconds, np.maximum(values - least, 1e-12), colour)
            top.set(title=f"{image}, {blocks} blocks", ylabel="PSNR (dB)")
            bottom.set(xlabel="seconds", ylabel="objective above its least")
        axes[0, 0].legend(fontsize="small")
