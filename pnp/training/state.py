"""The file from which a run resumes.

It is a file of `networks/tensors.py`. Its tensors are `latest/NAME` and, once the learning rate
falls, `plateau/NAME`. Its facts are the settings, the architecture and each snapshot's place.
"""

from __future__ import annotations

import dataclasses
import operator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch import Tensor

from pnp.errors import InputError
from pnp.networks.architecture import Architecture
from pnp.networks.cards import Rules
from pnp.networks.tensors import expect_format, read_tensors, write_tensors
from pnp.training.recipe import Recipe

_FIRST_HISTORY = {"step", "seconds", "loss", "psnr_5", "psnr_15", "psnr_25", "psnr_50"}


@dataclass(frozen=True)
class Snapshot:
    """A run at one step."""

    step: int
    seconds: float
    history: list[dict[str, float]]
    tensors: dict[str, Tensor]


@dataclass(frozen=True)
class SavedRun:
    """`plateau` is the last step at the full rate, from which a longer budget goes on."""

    settings: dict[str, Any]
    architecture: Architecture
    rules: Rules | None
    fingerprint: str
    latest: Snapshot
    plateau: Snapshot | None


def state_path(output: Path) -> Path:
    return output.with_suffix(".state")


def save_run(path: Path, run: SavedRun) -> None:
    tensors: dict[str, Tensor] = {}
    places = {}
    for name, snapshot in (("latest", run.latest), ("plateau", run.plateau)):
        if snapshot is not None:
            tensors |= {f"{name}/{key}": tensor for key, tensor in snapshot.tensors.items()}
            places[name] = [snapshot.step, snapshot.seconds, snapshot.history]
    facts = {
        "format": "training",
        "settings": run.settings,
        "architecture": dataclasses.asdict(run.architecture),
        "defaults": run.rules,
        "fingerprint": run.fingerprint,
        "snapshots": places,
    }
    write_tensors(path, tensors, facts)


def load_run(path: Path) -> SavedRun:
    try:
        tensors, facts = read_tensors(path)
        expect_format(facts, "training")
    except FileNotFoundError:
        raise InputError(f"--resume: there is no {path}; drop --resume to start a run") from None
    except (OSError, ValueError) as error:
        raise InputError(f"--resume: {path} is no usable training state: {error}") from error
    try:
        return _saved_run(tensors, facts)
    except (ValueError, TypeError, LookupError, AttributeError) as error:  # no checksum told us
        raise damaged(path) from error


def damaged(path: Path) -> InputError:
    return InputError(f"--resume: {path} is damaged; start anew from its weights with --init")


def _saved_run(tensors: dict[str, Tensor], facts: dict[str, Any]) -> SavedRun:
    facts["settings"].pop("equivariant", None)  # a former setting, which the architecture holds
    recipe, snapshots = Recipe(**facts["settings"]), {}
    if not (recipe.data and recipe.output and (recipe.steps or recipe.minutes)):
        raise ValueError("the settings are incomplete")
    for name, (step, seconds, history) in facts["snapshots"].items():
        own = {key.split("/")[1]: t for key, t in tensors.items() if key.startswith(f"{name}/")}
        if facts["version"] == 1 and any(entry.keys() != _FIRST_HISTORY for entry in history):
            raise ValueError("the history is incomplete")
        snapshots[name] = Snapshot(operator.index(step), float(seconds), history, own)
    return SavedRun(
        facts["settings"],
        Architecture(**facts["architecture"]),
        facts["defaults"],
        facts["fingerprint"],
        snapshots["latest"],
        snapshots.get("plateau"),
    )
