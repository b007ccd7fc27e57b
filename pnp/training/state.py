"""The file from which a run resumes.

Format 1 is a safetensors file. Its tensors are `latest/NAME` and, once the learning rate falls,
`plateau/NAME`. Its `pnp` metadata holds the settings, the architecture and each snapshot's place.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from torch import Tensor

from pnp.errors import InputError
from pnp.networks.architecture import Architecture
from pnp.networks.cards import Rules
from pnp.networks.weights import read_tensors, write_tensors

VERSION = 1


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
        "version": VERSION,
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
    except FileNotFoundError:
        raise InputError(f"--resume: there is no {path}; drop --resume to start a run") from None
    except (OSError, ValueError, SafetensorError) as error:
        raise InputError(f"--resume: {path} is damaged ({error})") from error
    if facts.get("format") != "training" or facts["version"] > VERSION:
        raise InputError(f"--resume: {path} is no training state that this release can read")
    snapshots = {}
    for name, (step, seconds, history) in facts["snapshots"].items():
        own = {key.split("/")[1]: t for key, t in tensors.items() if key.startswith(f"{name}/")}
        snapshots[name] = Snapshot(step, seconds, history, own)
    return SavedRun(
        facts["settings"],
        Architecture(**facts["architecture"]),
        facts["defaults"],
        facts["fingerprint"],
        snapshots["latest"],
        snapshots.get("plateau"),
    )
