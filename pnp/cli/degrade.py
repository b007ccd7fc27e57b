"""Make a test observation from a clean image. Write a .npy to keep the noise unclipped."""

from __future__ import annotations

import argparse
from dataclasses import replace

from pnp.cli.flags import add_settings, read_settings
from pnp.errors import notes
from pnp.restoration.options import DegradeOptions


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a clean image")
    parser.add_argument("-o", "--output", required=True, help="the file to write")
    add_settings(parser, DegradeOptions)


def run(arguments: argparse.Namespace) -> int:
    from pnp.io.images import check_distinct, check_output, read_header, read_image, write_image
    from pnp.restoration.jobs import side_inputs

    options = read_settings(arguments, DegradeOptions)
    check_output(arguments.output, header := read_header(arguments.input), options.depth)
    check_distinct([arguments.output], [arguments.input, *side_inputs(options, arguments.config)])

    import torch

    from pnp.restoration.axes import lay_out_file
    from pnp.restoration.degrade import observe
    from pnp.restoration.restorer import load_optics

    layout = lay_out_file(header, replace(options, scale=1))
    optics, picture, images = load_optics(options, layout.imaging), read_image(arguments.input), []
    for index, channel in enumerate(layout.channels):
        clean = layout.joined(lambda page: torch.from_numpy(picture.page(page))[None], index)[0]
        images.append(observe(clean, options, optics.channel(channel), index, picture.levels)[None])
    pages = [page[0].numpy() for page in layout.pages(images)]
    write_image(
        arguments.output,
        pages,
        picture,
        scale=1 / options.scale,
        depth=options.depth,
        centred=options.sampling == "centre",
    )
    notes.info("wrote %s", arguments.output)
    return 0
