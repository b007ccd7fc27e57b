"""Train a gradient-step prior on a folder of images, or fine-tune one with --init."""

from __future__ import annotations

import argparse
import os
from pathlib import Path
from typing import TYPE_CHECKING

from pnp.cli.flags import add_settings, keywords
from pnp.cli.progress import progress
from pnp.errors import notes
from pnp.io.figures import check_figure, figure
from pnp.training.recipe import Recipe

if TYPE_CHECKING:
    from pnp.training.run import Outcome

_CROPS, _SIDE = 4, 64


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, Recipe)


def run(arguments: argparse.Namespace) -> int:
    from pnp.io.images import check_distinct, find_images
    from pnp.training.run import complete, train

    recipe = complete(keywords(arguments, Recipe), arguments.config)
    assert recipe.output is not None and recipe.data is not None
    plot = recipe.plot or recipe.output.with_suffix(".curves.svg")
    check_figure(plot)
    if recipe.data.is_dir():
        check_distinct([plot], find_images(recipe.data, recursive=True))
    seen = 0
    with progress("training") as update:

        def observe(share: float, step: int, history: list[dict[str, float]]) -> None:
            nonlocal seen
            update(share, f"step {step}")
            if len(history) > seen:
                seen = len(history)
                notes.info(_summary(history[-1]))

        outcome = train(recipe, observe)
    if outcome.history and os.environ.get("RANK", "0") == "0":
        _plot(plot, outcome.history)
        if len(outcome.history) > seen:
            notes.info(_summary(outcome.history[-1]))
        if recipe.init is not None and recipe.refit and not (recipe.noisy or outcome.interrupted):
            _refit(recipe, outcome)
        notes.info("wrote %s and %s", recipe.output, plot)
    if outcome.interrupted:
        notes.warning("stopped at step %d; add --resume to go on", outcome.step)
    return 130 if outcome.interrupted else 0


def _refit(recipe: Recipe, outcome: Outcome) -> None:
    """A prior that has learnt a kind of image wants another weight."""
    from pnp.experiments.tuning import rescaled, typical_crops
    from pnp.networks.cards import load_model
    from pnp.networks.weights import save_network
    from pnp.runtime.devices import choose_device

    assert recipe.output is not None
    model, device = load_model(recipe.output), choose_device(recipe.device)
    channels = model.network.to(device).architecture.channels
    clean = typical_crops(outcome.data.resized(_SIDE), _CROPS, channels, recipe.seed)
    rules = rescaled(model, clean.to(device))
    save_network(recipe.output, model.network, steps=outcome.step, defaults=rules)


def _scores(entry: dict[str, float]) -> dict[str, float]:
    levels = sorted((key[5:] for key in entry if key.startswith("psnr_")), key=int)
    return {level: entry[f"psnr_{level}"] for level in levels}


def _summary(entry: dict[str, float]) -> str:
    scores = ", ".join(f"{psnr:.2f} dB at {level}" for level, psnr in _scores(entry).items())
    return f"step {entry['step']}: loss {entry['loss']:.4g}; validation {scores}"


def _plot(path: Path, history: list[dict[str, float]]) -> None:
    steps = [entry["step"] for entry in history]
    with figure(path, 9, 3.5) as drawing:
        loss, psnr = drawing.subplots(1, 2)
        loss.semilogy(steps, [entry["loss"] for entry in history], ".-")
        loss.set(xlabel="step", ylabel="training loss")
        for level in _scores(history[0]):
            curve = [_scores(entry)[level] for entry in history]
            psnr.plot(steps, curve, ".-", label=f"σ = {level}/255")
        psnr.set(xlabel="step", ylabel="validation PSNR (dB)")
        psnr.legend()
