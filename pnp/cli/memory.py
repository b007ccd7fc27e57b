"""Measure peak memory, time and PSNR against block count, image size and halo, beside deepinv."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnp.cli.flags import add_settings, read_settings
from pnp.cli.tables import show_tables
from pnp.errors import InputError
from pnp.io.settings import Settings, choice, integer, integers, listed, path, setting, word_or
from pnp.solving.settings import PHILA


@dataclass(frozen=True)
class _Options(Settings):
    sizes: tuple[int, ...] | None = setting(
        None, integers, "LIST", "sides of the images (default: 256,512; on CUDA 1024,2048,4096)"
    )
    blocks: tuple[int, ...] = setting((1, 4, 16), integers, "LIST", "block counts")
    halos: tuple[int | str, ...] | None = setting(
        None, listed(word_or("exact", integer(0))), "LIST", "pixels or exact (default: the card's)"
    )
    solver: str = setting("phila-v1", choice("auto", "gs-pnp", *PHILA), "NAME", "as in restore")
    sweeps: int = setting(3, integer(1), "N", "sweeps to time, after the first")
    weights: str = setting(
        "colour", str, "NAME|PATH", "the prior; gsdrunet-random is the official architecture"
    )
    device: str = setting("auto", str, "NAME", "auto, cpu, cuda or cuda:N")
    output: Path = setting(Path("runs/memory"), path, "FOLDER", "for the tables and the plot")


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, _Options)


def run(arguments: argparse.Namespace) -> int:
    o = read_settings(arguments, _Options)
    if o.sizes and min(o.sizes) < 32:
        raise InputError("--sizes: expected at least 32")

    from pnp.blocks.grid import grid_shape
    from pnp.experiments.memory import against_blocks, against_halo
    from pnp.runtime.devices import choose_device

    device, plot = choose_device(o.device), o.output / "memory.png"
    sizes = o.sizes or ((1024, 2048, 4096) if device.type == "cuda" else (256, 512))
    for count in o.blocks:
        grid_shape((min(sizes),) * 2, count)

    def tables() -> Iterator[Any]:
        yield against_halo(o.weights, device, min(*sizes, 256))
        yield against_blocks(o.weights, device, sizes, o.blocks, o.halos, o.solver, o.sweeps, plot)

    return show_tables(tables(), o.output)
