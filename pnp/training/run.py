"""A whole training run: its budget, its checkpoints, and resuming it."""

from __future__ import annotations

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from pnp.errors import InputError, RunError, notes
from pnp.io.images import check_distinct
from pnp.io.paths import check_place
from pnp.io.settings import flag
from pnp.networks.tensors import read_tensors
from pnp.networks.weights import save_network
from pnp.runtime import distributed
from pnp.runtime.devices import tuned_convolutions
from pnp.runtime.interrupts import deferred_interrupt
from pnp.training.batches import stream
from pnp.training.data import Patches
from pnp.training.recipe import FREE, Recipe
from pnp.training.start import random_network, starting_network
from pnp.training.state import SavedRun, Snapshot, damaged, load_run, save_run, state_path
from pnp.training.trainer import Trainer

History = list[dict[str, float]]
Observer = Callable[[float, int, History], None]
"""Is told the share of the budget that is spent, the step, and the validations so far."""


@dataclass(frozen=True)
class Outcome:
    step: int
    history: History
    interrupted: bool
    data: Patches


def complete(given: Mapping[str, Any], config: str | Path | None = None) -> Recipe:
    """The recipe for these settings. A resumed run keeps all that they leave unsaid."""
    asked = Recipe.given(given, config)
    recipe = Recipe(**asked)
    if recipe.output is None or recipe.output.suffix != ".safetensors":
        raise InputError("-o must name a .safetensors file")
    if recipe.resume:
        stored = load_run(state_path(recipe.output)).settings
        budget: dict[str, Any] = dict.fromkeys(
            ("steps", "minutes") if recipe.steps or recipe.minutes else ()
        )
        recipe = Recipe(**stored | budget | asked)
        for name, value in _plain(recipe).items():
            if name not in FREE and value != stored.get(name, value):
                raise InputError(
                    f"{flag(name)} was {stored[name]} in the run that --resume continues; "
                    "drop it, or start a new run with --init"
                )
    if recipe.data is None:
        raise InputError("--data must name a folder of images")
    if not (recipe.steps or recipe.minutes):
        raise InputError("give a budget: --steps or --minutes")
    return recipe


def train(recipe: Recipe, observe: Observer | None = None) -> Outcome:
    """Write the averaged weights to `recipe.output`, and the state to resume from beside them."""
    with distributed.joined(recipe.device) as device, tuned_convolutions():
        return _Run(recipe, device).finish(observe)


def _plain(recipe: Recipe) -> dict[str, Any]:
    """The settings as JSON holds them."""

    def plain(value: object) -> object:
        if isinstance(value, Path):
            return str(value.absolute())
        return list(value) if isinstance(value, tuple) else value

    return {name: plain(value) for name, value in dataclasses.asdict(recipe).items()}


class _Run:
    def __init__(self, recipe: Recipe, device: torch.device) -> None:
        assert recipe.data is not None and recipe.output is not None
        self.recipe, self.output = recipe, recipe.output
        for path in (self.output, state_path(self.output)):
            check_place(path)
        if recipe.init is not None:
            check_distinct([self.output], [recipe.init])
        saved = load_run(state_path(self.output)) if recipe.resume else None
        if saved is None:
            self._protect_unfinished_run()
        data = Patches(recipe.data, recipe.patch, one_scale=recipe.noisy)
        if saved is None:
            network, self.rules = starting_network(recipe, data.channels)
        else:
            network, self.rules = random_network(saved.architecture, 0), saved.rules
        self.trainer = Trainer(recipe, network, data, device)
        self.step, self.seconds = 0, 0.0
        self.history: History = []
        self.plateau: Snapshot | None = None
        self.owns_files = saved is not None
        if saved is not None:
            self._restore(saved)

    def finish(self, observe: Observer | None) -> Outcome:
        recipe, losses, due = self.recipe, [], self.seconds + 60 * self.recipe.save_minutes
        batches = stream(self.trainer.batches, self.step, self.trainer.device)
        with deferred_interrupt() as asked, closing(batches):
            stop, began = False, time.monotonic() - self.seconds
            while not stop and (spent := recipe.progress(self.step, self.seconds)) < 1:
                if self.plateau is None and spent > 1 - recipe.decay:
                    self.plateau = self._snapshot()
                rate_factor = recipe.rate_factor(self.step, self.seconds)
                losses.append(self.trainer.step(self.step, next(batches), rate_factor))
                self.step += 1
                clocks, stops = zip(
                    *distributed.gather((time.monotonic() - began, asked.is_set())), strict=True
                )
                self.seconds, stop = clocks[0], any(stops)
                if self.seconds >= due:
                    self._save(losses)
                    losses, due = [], time.monotonic() - began + 60 * recipe.save_minutes
                if observe is not None and distributed.rank() == 0:
                    observe(recipe.progress(self.step, self.seconds), self.step, self.history)
            self._save(losses)
        return Outcome(self.step, self.history, stop, self.trainer.data)

    def _protect_unfinished_run(self) -> None:
        path = state_path(self.output)
        if path.exists():
            saved = load_run(path)
            if Recipe(**saved.settings).progress(saved.latest.step, saved.latest.seconds) < 1:
                raise InputError(f"{path} holds an unfinished run; add --resume, or delete it")

    def _restore(self, saved: SavedRun) -> None:
        if saved.fingerprint != self.trainer.data.fingerprint:
            notes.warning(
                "the images in %s are not those that the run began with", self.recipe.data
            )
        snapshot, self.plateau = saved.latest, saved.plateau
        place = (snapshot.step, snapshot.seconds)
        if self.recipe.progress(*place) >= 1:
            notes.warning(
                "the budget is spent at step %d; it counts from the run's start", place[0]
            )
        elif self.plateau and self.recipe.progress(*place) < Recipe(**saved.settings).progress(
            *place
        ):
            snapshot, self.plateau = self.plateau, None
            notes.info("the longer run goes on from step %d, before the rate fell", snapshot.step)
        for name, tensor in self.trainer.tensors().items():
            if name not in snapshot.tensors or snapshot.tensors[name].shape != tensor.shape:
                raise damaged(state_path(self.output))
            tensor.copy_(snapshot.tensors[name])
        self.step, self.seconds, self.history = snapshot.step, snapshot.seconds, snapshot.history

    def _snapshot(self) -> Snapshot:
        tensors = {name: t.to("cpu", copy=True) for name, t in self.trainer.tensors().items()}
        return Snapshot(self.step, self.seconds, list(self.history), tensors)

    def _save(self, losses: list[torch.Tensor]) -> None:
        trainer = self.trainer
        if losses:
            loss = distributed.add_up(torch.stack(losses).mean()).item() / distributed.size()
            scores = {"loss": loss} | trainer.validate()
            if not all(map(math.isfinite, scores.values())):
                raise RunError(f"training diverged before step {self.step}; lower --learning-rate")
            self.history.append({"step": self.step, "seconds": self.seconds} | scores)
        if distributed.rank() == 0:
            if not self.owns_files:
                _set_aside(self.output)
                self.owns_files = True
            shape, mark = trainer.network.architecture, trainer.data.fingerprint
            run = SavedRun(
                _plain(self.recipe), shape, self.rules, mark, self._snapshot(), self.plateau
            )
            save_run(state_path(self.output), run)
            if losses or _steps_in(self.output) != self.step:  # else they may have been refitted
                facts: dict[str, Any] = {"defaults": self.rules} if self.rules else {}
                save_network(self.output, trainer.average, steps=self.step, **facts)


def _steps_in(weights: Path) -> int | None:
    try:
        return read_tensors(weights)[1].get("steps")
    except (OSError, ValueError):
        return None


def _set_aside(output: Path) -> None:
    """An earlier run under this name may have taken days, so it is renamed."""
    if not (earlier := [path for path in (output, state_path(output)) if path.exists()]):
        return
    names = (output.with_stem(f"{output.stem}-old{number}") for number in itertools.count(1))
    free = next(name for name in names if not (name.exists() or state_path(name).exists()))
    for path in earlier:
        path.rename(free.with_suffix(path.suffix))
    notes.warning("this is a new run, so the earlier %s is now %s", output, free.name)
