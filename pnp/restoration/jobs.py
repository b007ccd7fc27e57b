"""Which input goes to which output. This needs no torch, so mistakes are reported at once."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnp.errors import InputError
from pnp.io.figures import check_figure
from pnp.io.images import SUFFIXES, check_output, find_images, output_suffix
from pnp.io.kernels.writer import check_kernel_output
from pnp.io.paths import check_place
from pnp.optics import channel_names
from pnp.restoration.options import FileOptions, Options


@dataclass(frozen=True)
class Job:
    """`batch`: it is one of a folder or of several inputs. `resumable`: a rerun may skip it."""

    source: Path
    target: Path
    reference: Path | None
    plot: Path | None
    batch: bool
    resumable: bool
    kernel: Path | None = None

    @property
    def marker(self) -> Path:
        """Lies beside a resumable output while that output is only the best so far."""
        return self.target.with_name(f".{self.target.name[:200]}.unfinished")

    @property
    def work(self) -> Path:
        """The folder in which a result in windows grows, until the output is written."""
        return self.target.with_name(f".{self.target.name[:200]}.work")

    @property
    def finished(self) -> bool:
        return self.target.is_file() and not (self.marker.exists() or self.work.exists())


def find_jobs(inputs: Sequence[str], options: FileOptions) -> list[Job]:
    if not options.output:
        raise InputError("-o must name the output: a file, or a folder for several inputs")
    sources = [source for name in inputs for source in _expand(Path(name))]
    batch = len(inputs) > 1 or os.path.isdir(inputs[0])
    output = Path(os.path.expanduser(options.output))
    folder = os.path.isdir(output) or options.output.endswith(("/", os.sep))
    if batch and not folder and (output.suffix.lower() in SUFFIXES or os.path.exists(output)):
        raise InputError(f"-o {output}: several inputs need a folder as the output")
    suffix = options.suffix and "." + options.suffix.lower().lstrip(".")
    if suffix and suffix not in SUFFIXES:
        raise InputError(f"--suffix: expected one of {' '.join(SUFFIXES)}; got {options.suffix}")
    jobs = []
    for source in sources:
        own = suffix or output_suffix(source)
        target = output / (source.stem + own) if batch or folder else output
        check_output(target, depth=options.depth)
        plot, kernel = (
            path.with_stem(f"{path.stem}-{target.name.replace('.', '-')}")
            if path is not None and batch
            else path
            for path in (options.plot, options.save_kernel)
        )
        jobs.append(
            Job(
                source,
                target,
                _reference(options, source),
                plot,
                batch,
                batch or options.skip_existing,
                kernel,
            )
        )
    return jobs


def _expand(path: Path) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    if not (found := find_images(path)):
        raise InputError(f"{path}: this folder holds no image")
    return found


def _reference(options: FileOptions, source: Path) -> Path | None:
    if options.reference is None:
        return None
    path = Path(options.reference)
    if not os.path.isdir(path):
        return path
    for clean in find_images(path):
        if clean.stem == source.stem:
            return clean
    raise InputError(f"--reference: {path} holds no image named {source.stem}")


def side_inputs(options: Any, config: str | Path | None) -> list[str]:
    """The files that the options name, none of which may be overwritten."""
    named = [getattr(options, name, None) for name in ("kernel", "mask", "weights", "reference")]
    named += channel_names(options.kernel) or []
    paths = [str(path) for path in (*named, config) if isinstance(path, str | os.PathLike)]
    return paths + [path.rpartition(":")[0] for path in paths if ".mat:" in path.lower()]


def check_places(options: Options) -> None:
    if options.report is not None:
        check_place(options.report)
    if options.plot is not None:
        check_figure(options.plot)
    if options.save_kernel is not None:
        check_kernel_output(options.save_kernel, options.varying, options.scale > 1)
