"""Find single molecules in a stack of microscope frames, and write their positions."""

from __future__ import annotations

import argparse

from pnp.cli.flags import add_settings, read_settings
from pnp.cli.progress import progress
from pnp.errors import InputError, notes
from pnp.localisation.options import StackOptions


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("stack", metavar="STACK", help="a grey TIFF stack, or one frame")
    add_settings(parser, StackOptions)


def run(arguments: argparse.Namespace) -> int:
    from pnp.io.images import check_output
    from pnp.io.images.stacks import Stack
    from pnp.io.paths import check_distinct, check_place
    from pnp.io.positions import read_positions

    options = read_settings(arguments, StackOptions)
    if options.output is None or options.output.suffix.lower() != ".csv":
        raise InputError("-o: name a .csv file for the positions; --render names the picture")
    check_place(options.output)
    if options.render is not None:
        check_output(options.render)
    inputs = (arguments.stack, options.truth, arguments.config)
    check_distinct(filter(None, (options.output, options.render)), filter(None, inputs))
    stack = Stack(arguments.stack)
    true = None if options.truth is None else read_positions(options.truth)

    from pnp.localisation.scoring import TOLERANCES, scores
    from pnp.localisation.stack import localize_stack

    with progress("localize") as update:
        outcome = localize_stack(stack, options, update)
    notes.info(
        "wrote %d molecules in %d frames to %s", outcome.count, outcome.frames, options.output
    )
    if true is not None:
        indices = scores(outcome.molecules, true[true[:, 0] <= outcome.frames], options.fine_size)
        for pixels, index in zip(TOLERANCES, indices, strict=True):
            print(f"Jaccard within {pixels} fine pixels: {index:.3f}")
    return 0 if outcome.frames == stack.shape[0] else 130
