"""Race our solvers against deepinv's GS-PnP, with the same weights, problem, start and threads."""

from __future__ import annotations

import argparse
from dataclasses import dataclass
from pathlib import Path

from pnp.cli.flags import add_settings, read_settings
from pnp.cli.tables import show_tables
from pnp.errors import InputError
from pnp.io.settings import Settings, integer, integers, path, setting
from pnp.io.values import parse_switch


@dataclass(frozen=True)
class _Options(Settings):
    sizes: tuple[int, ...] = setting((256, 512), integers, "LIST", "sides of the square images")
    quick: bool = setting(False, parse_switch, "", "one small size")
    volumes: bool = setting(False, parse_switch, "", "race Richardson–Lucy on simulated z-stacks")
    blind: bool = setting(False, parse_switch, "", "time --kernel auto against a restoration")
    files: int | None = setting(
        None, integer(1), "N", "instead, restore N simulated files and count those that get worse"
    )
    seed: int = setting(0, integer(0), "N", "of the first of the --files")
    weights: str = setting("colour", str, "NAME|PATH", "the prior")
    device: str = setting("auto", str, "NAME", "auto, cpu, cuda, cuda:N or mps")
    output: Path = setting(Path("runs/benchmark"), path, "FOLDER", "for the tables, JSON and plot")


def configure(parser: argparse.ArgumentParser) -> None:
    add_settings(parser, _Options)


def run(arguments: argparse.Namespace) -> int:
    options = read_settings(arguments, _Options)
    if options.files is not None:
        from pnp.experiments import yardstick

        weights = None if options.weights == "colour" else options.weights
        return show_tables(
            yardstick.run(options.files, options.device, weights, options.seed), options.output
        )
    if any(size % 8 or size < 32 for size in options.sizes):
        raise InputError("--sizes: expected multiples of 8 from 32 on, which deepinv takes whole")

    from pnp.experiments import blind, speed, volumes
    from pnp.runtime.devices import choose_device

    device, sizes = choose_device(options.device), (48,) if options.quick else options.sizes
    if options.volumes:
        shape = (12, 24, 24) if options.quick else (32, 64, 64)
        tables = volumes.run(shape, device, options.output)
    elif options.blind:
        tables = blind.run(sizes, device, options.output)
    else:
        tables = speed.run(sizes, options.weights, device, options.output)
    return show_tables(tables, options.output)
