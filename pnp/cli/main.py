"""Dispatch to a command, and turn what it raises into a line and an exit status.

A command is a module in this folder with `configure(parser)` and `run(arguments) -> status`.
It need only know of Ctrl-C and status 130: SIGTERM reaches it as Ctrl-C, and ends with 143.
"""

from __future__ import annotations

import importlib
import logging
import os
import sys
from collections.abc import Sequence

from pnp.cli.flags import Parser
from pnp.cli.terminal import tell
from pnp.errors import describe, logger
from pnp.runtime.interrupts import INTERRUPTED, graceful_termination
from pnp.version import __version__

COMMANDS = {
    "restore": "deblur, enlarge, inpaint or denoise images",
    "degrade": "make a test observation from a clean image",
    "evaluate": "degrade, restore and score a folder of clean images",
    "localize": "localise single molecules in a stack of microscope frames",
    "compress": "compress an image by diffusion inpainting, or decode one",
    "train": "train or fine-tune a prior",
    "train-experts": "train a field of experts",
    "tune": "fit a model's default strength and sigma",
    "memory": "measure peak memory and time against block count",
    "benchmark": "measure speed beside deepinv",
    "reproduce": "run a paper's experiments",
    "doctor": "describe this installation, and check it on your device",
}


class _ToStandardError(logging.Handler):
    """Looks the stream up each time, because a progress bar replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        kind = "warning" if record.levelno >= logging.WARNING else "note"
        tell(f"{kind}: {record.getMessage()}")


def build_parser() -> Parser:
    parser = Parser("pnp", description="Convergent Plug-and-Play image restoration.")
    parser.add_argument("--version", action="version", version=f"pnp-restore {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        module = importlib.import_module(f"pnp.cli.{name.replace('-', '_')}")
        command = commands.add_parser(name, help=summary, description=module.__doc__)
        module.configure(command)
        command.add_argument("-q", "--quiet", action="store_true", help="print warnings only")
        command.set_defaults(run=module.run)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if sys.stderr is None:  # closed, so an output file could otherwise get its descriptor
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
    with graceful_termination() as interrupted_status:
        status = _run(argv)
        return interrupted_status() if status == INTERRUPTED else status


def _run(argv: Sequence[str] | None) -> int:
    handler, level = _ToStandardError(), logger.level
    logger.addHandler(handler)
    try:
        arguments = build_parser().parse_args(argv)
        quiet = arguments.quiet or os.environ.get("RANK", "0") != "0"
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
        return arguments.run(arguments)
    except KeyboardInterrupt:
        tell("pnp: interrupted")
        return INTERRUPTED
    except Exception as error:
        if (known := describe(error)) is None:
            raise
        tell(f"pnp: error: {known[1]}")
        return known[0]
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
