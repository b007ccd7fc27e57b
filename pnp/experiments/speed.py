"""`pnp benchmark`: how soon each solver reaches deepinv's final objective, and its quality."""

from __future__ import annotations

import functools
import itertools
import math
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from pnp.denoiser import Denoiser
from pnp.errors import notes
from pnp.experiments.baseline import best_seconds, rival, their_denoiser, their_dpir, their_gs_pnp
from pnp.experiments.cases import Case, resized, shake_kernel
from pnp.experiments.common import hardware, sample_image
from pnp.experiments.probe import RANDOM_OFFICIAL, Probe, network_named
from pnp.experiments.trials import convergence
from pnp.io.tables import Table
from pnp.restoration.reports import write_report
from pnp.solvers.driver import Record

SOLVERS = ("auto", "phila-v1", "phila-v2", "phila-v3", "gs-pnp")
_PROBLEMS: dict[str, dict[str, Any]] = {
    "Gaussian": {"kernel": "gaussian:1.6"},
    "motion": {"kernel": shake_kernel(17, seed=1)},
    "×2": {"kernel": "gaussian:1.6", "scale": 2, "sampling": "corner"},
}
_STEP_FACTORS = (1.0, 1.4, 1.8)
_CLOSE, _EQUAL = 1e-4, 0.05  # of the objective's fall, and in dB
_PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "immunohistochemistry")
_MOST_STEPS = 100  # for each side; beyond them a solver only follows the prior into stripes
_EFFORTS = ("quick", "normal")


def run(sizes: Sequence[int], weights: str, device: torch.device, output: Path) -> Iterator[Table]:
    if rival() != "deepinv":
        notes.warning("deepinv is absent, so plain autograd runs its GS-PnP, and there is no DPIR")
    gradients = [_gradient(name, sizes[0], device) for name in (weights, RANDOM_OFFICIAL)]
    factors: dict[str, float] = {}
    lineup = zip(itertools.cycle(_PHOTOGRAPHS), itertools.product(sizes, _PROBLEMS))
    races = [
        run_race(photo, name, size, weights, device, factors) for photo, (size, name) in lineup
    ]
    results = {"hardware": hardware(device), "rival": rival(), "gradients": gradients}
    write_report(output / "benchmark.json", {"version": 1, **results, "races": races})
    curves = {r["problem"]: {n: r[n]["history"] for n in ("deepinv", *SOLVERS)} for r in races}
    convergence(output / "benchmark.png", curves)
    yield _speed_table(races, hardware(device))
    yield _quality_table(races)
    rows = [[r["problem"], r["deepinv"]["sweeps"], r["auto"]["passes"]] for r in races]
    yield Table("work", "Work to that objective", ("problem", "deepinv steps", "auto passes"), rows)
    title = f"One ∇g at {sizes[0]}²"
    yield Table("gradient", title, list(gradients[0]), [list(row.values()) for row in gradients])


def _differentiate(denoiser: Any, x: torch.Tensor) -> None:
    denoiser.potential_grad(x.clone(), 0.05)  # deepinv marks its argument as needing gradients


def _gradient(weights: str, side: int, device: torch.device) -> dict[str, Any]:
    network, x = network_named(weights).to(device), resized(sample_image(), side).to(device)
    x = x[:, : network.architecture.channels]
    denoisers = (their_denoiser(network), Denoiser(network))
    theirs, ours = (
        best_seconds(functools.partial(_differentiate, d, x), device) for d in denoisers
    )
    peaks = [
        Probe(weights, side, str(device), deepinv=flag).run()["prior_bytes"]
        for flag in (True, False)
    ]
    return {
        "network": weights,
        "deepinv s": theirs,
        "ours s": ours,
        "speed-up": theirs / ours,
        "deepinv MB": peaks[0] / 1e6,
        "ours MB": peaks[1] / 1e6,
        "memory %": 100 * peaks[1] / max(peaks[0], 1),
    }


def run_race(
    photograph: str,
    name: str,
    size: int,
    weights: str,
    device: torch.device,
    factors: dict[str, float],
) -> dict[str, Any]:
    """deepinv's step is the best of a few at the first size; `factors` keeps it for the rest."""
    notes.info("%s at %d²", name, size)
    channels = network_named(weights).architecture.channels
    clean = resized(sample_image(photograph)[:, :channels], size).to(device)
    posed = functools.partial(
        Case.of, clean, noise=0.03, weights=weights, blocks=1, **_PROBLEMS[name]
    )
    cases = {solver: posed(solver=solver) for solver in SOLVERS}
    case = cases["auto"]
    their_gs_pnp(case, max_iter=1)  # both sides warm up
    first = case.run(max_sweeps=1).initial_objective
    runs = {
        f: their_gs_pnp(case, f, _MOST_STEPS)
        for f in ([factors[name]] if name in factors else _STEP_FACTORS)
    }

    def target(history: list[Record]) -> float:
        return history[-1]["objective"] + _CLOSE * (first - history[-1]["objective"])

    common = max(target(history) for _, history in runs.values())
    factors[name] = min(runs, key=lambda factor: _arrival(runs[factor][1], common)["seconds"])
    x, history = runs[factors[name]]
    race: dict[str, Any] = {"problem": f"{photograph}, {name} {size}²", "target": target(history)}
    race["step_factor"] = factors[name]
    race["deepinv"] = _entry(history, target(history), case.psnr(x))
    for solver, own in cases.items():
        result = own.run_from_data(target=target(history), max_sweeps=_MOST_STEPS)
        race[solver] = _entry(result.history, target(history), own.psnr(result.x))
    race["quality"] = {"GS-PnP": (race["deepinv"]["psnr"], history[-1]["seconds"])}
    if rival() == "deepinv":
        x, seconds = their_dpir(case)
        race["quality"]["DPIR"] = case.psnr(x, finish=False), seconds
    for effort in _EFFORTS:
        own = posed(effort=effort)
        race["quality"][effort] = own.score(), own.solve.seconds
    return race


def _arrival(history: list[Record], target: float) -> Record:
    reached = (r | {"sweeps": n} for n, r in enumerate(history, 1) if r["objective"] <= target)
    return next(reached, {"seconds": math.inf})


def _entry(history: list[Record], target: float, psnr: float) -> dict[str, Any]:
    arrival = _arrival(history, target)
    reached = {"seconds": arrival["seconds"], "sweeps": arrival.get("sweeps")}
    return reached | {"passes": arrival.get("network_passes"), "psnr": psnr, "history": history}


def _speed_table(races: list[dict[str, Any]], machine: str) -> Table:
    ratios = [[race["deepinv"]["seconds"] / race[s]["seconds"] for s in SOLVERS] for race in races]
    rows = [
        [race["problem"], race["deepinv"]["seconds"], *own]
        for race, own in zip(races, ratios, strict=True)
    ]
    means = [
        statistics.geometric_mean(column) if min(column) else 0.0
        for column in zip(*ratios, strict=True)
    ]
    title = f"Speed-up over deepinv to its final objective; 0 means never reached ({machine})"
    return Table(
        "speed",
        title,
        ("problem", "deepinv s", *SOLVERS),
        [*rows, ["geometric mean", None, *means]],
    )


def _quality_table(races: list[dict[str, Any]]) -> Table:
    def speed_up(own: dict[str, tuple[float, float]], other: str) -> float:
        level = (own[e][1] for e in _EFFORTS if own[e][0] >= own[other][0] - _EQUAL)
        return own[other][1] / min(level, default=math.inf)

    rivals, rows = [name for name in races[0]["quality"] if name not in _EFFORTS], []
    for race in races:
        figures = [figure for name in (*rivals, *_EFFORTS) for figure in race["quality"][name]]
        rows.append([race["problem"], *figures, *(speed_up(race["quality"], r) for r in rivals)])
    columns = [f"{name} {unit}" for name in (*rivals, *_EFFORTS) for unit in ("dB", "s")]
    title = "Each to its own stop, and the speed-up of our first --effort to equal its PSNR"
    return Table("quality", title, ["problem", *columns, *(f"over {r}" for r in rivals)], rows)
