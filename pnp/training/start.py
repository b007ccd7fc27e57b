"""The network that a run starts from."""

from __future__ import annotations

import dataclasses

import torch

from pnp.errors import InputError
from pnp.io.settings import flag
from pnp.networks.architecture import Architecture
from pnp.networks.cards import Rules, load_model
from pnp.networks.unet import UNet
from pnp.networks.weights import build_network
from pnp.training.recipe import SHAPE, Recipe

_DEFAULT = Architecture(3, (32, 64, 128), (1, 2, 2), "silu", fold=1, normalised=True)
_GAINS = {"second": 0.3, "tail": 0.2}  # small branches start every block near the identity
_SHIFT = 0.5


def starting_network(recipe: Recipe, data_channels: int) -> tuple[UNet, Rules | None]:
    """A new network, or the one that `--init` names together with its tuned defaults."""
    shape = {name: getattr(recipe, name) for name in SHAPE if getattr(recipe, name) is not None}
    if recipe.init is None:
        shape["equivariant"] = recipe.normalised is not False
        architecture = dataclasses.replace(
            _DEFAULT, channels=recipe.channels or data_channels, **shape
        )
        return random_network(architecture, recipe.seed), None
    model = load_model(recipe.init, recipe.activation)
    network, rules = model.network, model.rules
    for name, value in shape.items():
        if value != getattr(network.architecture, name):
            typed = flag(f"no_{name}" if value is False else name)
            raise InputError(f"{typed} differs from the model that --init names; drop it")
    if recipe.channels == 1 and network.architecture.channels == 3:
        network = _to_grey(network)
    if recipe.channels not in (None, network.architecture.channels):
        raise InputError("--channels 3 cannot start from a grey model; use --init colour")
    return network, rules


def random_network(architecture: Architecture, seed: int) -> UNet:
    """Normal weights that keep the features' variance."""
    generator = torch.Generator().manual_seed(seed)
    with torch.device("meta"):
        shapes = {name: weight.shape for name, weight in UNet(architecture).state_dict().items()}
    tensors = {}
    for name, shape in shapes.items():
        if name.endswith(".shift"):
            tensors[name] = torch.randn(shape, generator=generator) * _SHIFT
            continue
        layer = name.split(".")[-2]
        inputs = shape[0] if layer == "up" else shape[1:].numel()
        tensors[name] = torch.randn(shape, generator=generator) * _GAINS.get(layer, 1) / inputs**0.5
    return build_network(architecture, tensors)


def _to_grey(network: UNet) -> UNet:
    """The colour network's response to brightness, which is √3 times as noisy in a grey image."""
    gain = 3**0.5 if network.architecture.normalised else 1.0
    tensors = dict(network.state_dict())
    head, tail, folded = tensors["head.weight"], tensors["tail.weight"], network.folded
    colours = head[:, :folded].unflatten(1, (3, -1)).sum(1) / gain
    tensors["head.weight"] = torch.cat([colours, head[:, folded:]], 1)
    tensors["tail.weight"] = tail.unflatten(0, (3, -1)).mean(0) * gain
    return build_network(dataclasses.replace(network.architecture, channels=1), tensors)
