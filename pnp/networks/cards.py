"""Model cards: what a name stands for, and the halo, λ and σ that suit the model."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import safetensors.torch
import torch
import yaml

from pnp.errors import InputError, RunError
from pnp.networks.architecture import Architecture
from pnp.networks.damage import DamageNet
from pnp.networks.download import checksum, fetch
from pnp.networks.reader import Reader
from pnp.networks.sharpness import Sharpness
from pnp.networks.spectral import SpectralPrior
from pnp.networks.unet import UNet
from pnp.networks.weights import load_network
from pnp.runtime.files import bundled

Module = TypeVar("Module", bound=torch.nn.Module)
Rules = dict[str, dict[str, list[float]]]
"""For each kind of task, the coefficients of `strength` and `sigma`; see `priors/rules.py`."""

_FIRST_RELEASE = {  # for files of networks that are normalised but not equivariant
    "halo": 16,
    "defaults": {
        "deblur": {"strength": [0.0904, 1.49, 0.37], "sigma": [0.0495, 0.28, -0.03]},
        "enlarge": {"strength": [0.137, 1.57, -0.13], "sigma": [0.0414, 0.27, 0.03]},
        "inpaint": {"strength": [0.394, 1.2, -0.12], "sigma": [0.0285, 0.2, 0.06]},
        "denoise": {"strength": [0.0414, 0.11, 0], "sigma": [0.0305, 1.02, 0]},
    },
}


@dataclass(frozen=True)
class Model:
    name: str
    network: UNet
    halo: int
    rules: Rules


def model_names() -> list[str]:
    return sorted(card.stem for card in bundled("models").glob("*.yaml"))


def read_card(name: str) -> dict[str, Any]:
    return yaml.safe_load((bundled("models") / f"{name}.yaml").read_text(encoding="utf-8"))


def bundled_name(channels: int) -> str:
    return "colour" if channels == 3 else "grey"


def relative_card(shape: Architecture | None) -> dict[str, Any]:
    """The card whose halo and defaults best suit a network that has none."""
    if shape is None or not shape.normalised:
        return read_card("gsdrunet")
    return read_card(bundled_name(shape.channels)) if shape.equivariant else _FIRST_RELEASE


def load_model(weights: str | os.PathLike[str], activation: str | None = None) -> Model:
    """The model of that name in `models/`, or the one in that file."""
    if isinstance(weights, str) and weights in model_names():
        card = read_card(weights)
        network, _ = load_network(_locate(card), activation or card["architecture"]["activation"])
        return Model(weights, network, card["halo"], card["defaults"])
    path = Path(os.path.expanduser(weights))
    if not os.path.isfile(path):
        names = ", ".join(model_names())
        raise InputError(f"{weights}: no such weights file, and no such model (we have {names})")
    network, facts = load_network(path, activation)
    relative = relative_card(network.architecture)
    return Model(str(path), network, relative["halo"], facts.get("defaults", relative["defaults"]))


def _locate(card: dict[str, Any]) -> Path:
    source = card["source"]
    if "repository" in source:
        return fetch(source["repository"], source["file"])
    path = bundled("weights") / source["file"]
    if not path.is_file() or checksum(path) != source["sha256"]:
        raise RunError(f"{path} is missing or damaged; install pnp-restore again")
    return path


@functools.cache
def load_reader(device: torch.device) -> Reader:
    with torch.device("meta"):
        reader = Reader()
    return _with_weights(reader, "noise/reader").to(device)


@functools.cache
def load_damage_net(device: torch.device) -> DamageNet:
    with torch.device("meta"):
        network = DamageNet()
    return _with_weights(network, "masks/damage").to(device)


@functools.cache
def load_sharpness(device: torch.device) -> Sharpness:
    with torch.device("meta"):
        network = Sharpness()
    return _with_weights(network, "noise/sharpness").to(device)


@functools.cache
def load_spectral_prior(name: str, device: torch.device, dtype: torch.dtype) -> SpectralPrior:
    """The form of a bundled prior that takes the reader's description of the noise."""
    with torch.device("meta"):
        prior = SpectralPrior(UNet(Architecture(**read_card(name)["architecture"])))
    return _with_weights(prior, f"noise/{name}-spectral").to(device, dtype)


def _with_weights(module: Module, card: str) -> Module:
    tensors = safetensors.torch.load_file(_locate(read_card(card)))
    module.load_state_dict({key: tensor.float() for key, tensor in tensors.items()}, assign=True)
    return module.eval().requires_grad_(False)
