"""Train the filters of --prior foe on a folder of clean images."""

from __future__ import annotations

import argparse

from pnp.cli.flags import add_settings, read_settings
from pnp.errors import InputError, notes
from pnp.runtime.interrupts import INTERRUPTED, deferred_interrupt
from pnp.training.recipe import ExpertsRecipe


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, ExpertsRecipe)


def run(arguments: argparse.Namespace) -> int:
    from pnp.io.paths import check_place

    recipe = read_settings(arguments, ExpertsRecipe)
    if recipe.output is None or recipe.output.suffix != ".safetensors":
        raise InputError("-o: name the .safetensors file to write")
    check_place(recipe.output)

    from pnp.networks.experts import save_experts
    from pnp.training.experts import train_experts

    with deferred_interrupt() as asked:
        save_experts(recipe.output, *train_experts(recipe, asked))
    notes.info("wrote %s; use it with --prior foe --weights", recipe.output)
    return INTERRUPTED if asked.is_set() else 0
