"""Fit the rules that give a model its default strength and sigma, on a folder of clean images."""

from __future__ import annotations

import argparse
import json
from dataclasses import dataclass
from pathlib import Path

from pnp.cli.flags import add_settings, read_settings
from pnp.errors import InputError
from pnp.io.settings import Settings, choice, integer, listed, path, setting

_KINDS = ("deblur", "enlarge", "inpaint", "denoise")


@dataclass(frozen=True)
class _Options(Settings):
    data: Path | None = setting(None, path, "FOLDER", "clean images")
    weights: str = setting("colour", str, "NAME|PATH", "the model")
    activation: str | None = setting(None, str, "NAME", "of an official checkpoint")
    output: Path | None = setting(None, path, "WEIGHTS", "write the model with its new rules")
    tasks: tuple[str, ...] = setting(_KINDS, listed(choice(*_KINDS)), "LIST", "the rules to fit")
    crops: int = setting(8, integer(1), "N", "crops to restore")
    side: int = setting(80, integer(32, 1024), "PIXELS", "their side")
    seed: int = setting(0, integer(0), "N", "seed of the crops")
    device: str = setting("auto", str, "NAME", "auto, cpu, cuda, cuda:N or mps")


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, _Options)


def run(arguments: argparse.Namespace) -> int:
    from pnp.io.images import find_images
    from pnp.io.paths import check_distinct, check_place

    options = read_settings(arguments, _Options)
    if options.data is None:
        raise InputError("--data must name a folder of images")
    if options.output is not None:
        check_place(options.output)
        images = find_images(options.data, recursive=True) if options.data.is_dir() else []
        check_distinct([options.output], [options.weights, *images])
        if options.output.suffix == ".state":
            raise InputError("-o: a .state file holds a training run; name a .safetensors file")

    from pnp.experiments.tuning import tune, typical_crops
    from pnp.io.tables import Table
    from pnp.networks.cards import load_model
    from pnp.networks.weights import save_network
    from pnp.runtime.devices import choose_device
    from pnp.training.data import Patches

    device, model = choose_device(options.device), load_model(options.weights, options.activation)
    channels = model.network.to(device).architecture.channels
    clean = typical_crops(
        Patches(options.data, options.side // 4 * 4, "--side"),
        options.crops,
        channels,
        options.seed,
    )
    rules, surveys = tune(model, clean.to(device), options.tasks)
    rows = [
        (s.kind, s.name, s.noise, s.at(model.rules), s.at(rules), s.scores.max()) for s in surveys
    ]
    columns = ("task", "degradation", "noise", "old rule", "new rule", "best of the grid")
    print(Table("tuning", "PSNR in dB", columns, rows).markdown())
    print("defaults:", *(f"  {kind}: {json.dumps(rule)}" for kind, rule in rules.items()), sep="\n")
    if options.output is not None:
        save_network(options.output, model.network, defaults=rules)
    return 0
