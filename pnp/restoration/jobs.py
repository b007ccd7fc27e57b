"""Which input goes to which output. This needs no torch, so mistakes are reported at once."""

from __future__ import annotations

import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnp.errors import InputError, notes
from pnp.io.figures import check_figure
from pnp.io.images import SUFFIXES, check_output, find_images, output_suffix
from pnp.io.images.catalogue import split_name
from pnp.io.images.folders import list_folder
from pnp.io.kernels.writer import check_kernel_output
from pnp.io.paths import check_place
from pnp.io.settings import flag
from pnp.io.source import PathLike, is_folder, is_store
from pnp.optics import channel_names
from pnp.restoration.options import FileOptions, Options
from pnp.runtime.files import hidden_beside

BOOKKEEPING = (
    *("output", "suffix", "recursive", "skip_existing"),
    *("reference", "report", "plot", "save_kernel", "save_mask"),
)
"""The options that have no bearing on the result."""
_LISTED = 10


@dataclass(frozen=True)
class Job:
    """`batch`: it is one of a folder or of several inputs. `resumable`: a rerun may skip it.
    `command` is what the output records of its making."""

    source: Path
    target: Path
    reference: Path | None
    plot: Path | None
    batch: bool
    resumable: bool
    kernel: Path | None = None
    mask: Path | None = None
    command: str = ""

    @property
    def marker(self) -> Path:
        """Lies beside a resumable output while that output is only the best so far."""
        return hidden_beside(self.target, "unfinished")

    @property
    def work(self) -> Path:
        """The folder in which a result in windows grows, until the output is written."""
        return hidden_beside(self.target, "work")

    @property
    def finished(self) -> bool:
        return self.target.exists() and not (self.marker.exists() or self.work.exists())


def find_jobs(inputs: Sequence[str], options: FileOptions, given: Mapping[str, Any]) -> list[Job]:
    """`given` are the options as the user wrote them."""
    if not options.output:
        raise InputError("-o must name the output: a file, or a folder for several inputs")
    batch = len(inputs) > 1 or is_folder(inputs[0])
    output = Path(os.path.expanduser(options.output))
    folder = is_folder(output) or (options.output.endswith(("/", os.sep)) and not is_store(output))
    if batch and not folder and (output.suffix.lower() in SUFFIXES or os.path.exists(output)):
        raise InputError(f"-o {output}: several inputs need a folder as the output")
    suffix = options.suffix and "." + options.suffix.lower().lstrip(".")
    if suffix and suffix.removeprefix(".ome") not in SUFFIXES:
        raise InputError(f"--suffix: expected one of {' '.join(SUFFIXES)}; got {options.suffix}")
    sources = [found for name in inputs for found in _expand(Path(name), output, options.recursive)]
    references, flags = _references(sources, options), _flags(given)
    jobs = []
    for (source, place), reference in zip(sources, references, strict=True):
        name = split_name(source)[0] + (suffix or output_suffix(source))
        target = output / place / name if batch or folder else output
        check_output(target, depth=options.depth)
        label = "-".join((place / name).parts).replace(".", "-")
        plot, kernel, mask = (
            path.with_stem(f"{path.stem}-{label}") if path is not None and batch else path
            for path in (options.plot, options.save_kernel, options.save_mask)
        )
        command = shlex.join(["pnp", "restore", source.name, *flags])
        resumable = batch or options.skip_existing
        jobs.append(Job(source, target, reference, plot, batch, resumable, kernel, mask, command))
    return jobs


def _expand(path: Path, output: Path, recursive: bool) -> list[tuple[Path, Path]]:
    """Each image, with the sub-folder that it lies in."""
    if not is_folder(path):
        return [(path, Path())]
    images, others, folders = list_folder(path, recursive, without=output)
    remedy = "name it as an input" if recursive else "--recursive takes sub-folders"
    if not images:
        raise InputError(f"{path}: this folder holds no image" + f"; {remedy}" * bool(folders))
    if others:
        notes.warning("passing over %s: no format that is read has such a suffix", _some(others))
    if folders:
        notes.info("passing over %s; %s", _some(folders), remedy)
    return [(image, image.parent.relative_to(os.path.expanduser(path))) for image in images]


def _some(paths: list[Path]) -> str:
    more = f" and {len(paths) - _LISTED} more" if len(paths) > _LISTED else ""
    return ", ".join(map(str, paths[:_LISTED])) + more


def _references(sources: list[tuple[Path, Path]], options: FileOptions) -> list[Path | None]:
    """In a folder, each is the image with the same stem in the same sub-folder."""
    if options.reference is None or not is_folder(options.reference):
        return [options.reference and Path(options.reference)] * len(sources)
    root = Path(options.reference)
    clean = {
        path.parent / split_name(path)[0]: path
        for path in reversed(find_images(root, options.recursive))
    }
    try:
        return [clean[root / place / split_name(source)[0]] for source, place in sources]
    except KeyError as error:
        stem = error.args[0].relative_to(root)
        raise InputError(f"--reference: {root} holds no image named {stem}") from None


def _flags(given: Mapping[str, Any]) -> list[str]:
    """The options that shape the result, as flags. Files are named without their folders."""
    words = []
    for name, value in given.items():
        if name in BOOKKEEPING:
            continue
        if isinstance(value, bool):
            words.append(flag(name if value else f"no_{name}"))
        elif name in ("kernel", "mask", "weights"):
            words += [flag(name), "+".join(map(_bare, channel_names(value) or [value]))]
        else:
            words += [flag(name), ",".join(map(str, value)) if isinstance(value, list) else value]
    return [str(word) for word in words]


def _bare(name: object) -> str:
    if not isinstance(name, str):
        return "ARRAY"
    is_file = os.path.exists(os.path.expanduser(name)) or ".mat:" in name.lower()
    return Path(name).name if is_file else name


def side_inputs(options: Any, config: PathLike | None) -> list[str]:
    """The files that the options name, none of which may be overwritten."""
    named = [getattr(options, name, None) for name in ("kernel", "mask", "weights", "reference")]
    named += channel_names(options.kernel) or []
    paths = [str(path) for path in (*named, config) if isinstance(path, str | os.PathLike)]
    return paths + [path.rpartition(":")[0] for path in paths if ".mat:" in path.lower()]


def check_places(options: Options) -> None:
    if options.report is not None:
        check_place(options.report)
    if options.save_mask is not None:
        check_output(options.save_mask)
    if options.plot is not None:
        check_figure(options.plot)
    if options.save_kernel is not None:
        check_kernel_output(options.save_kernel, options.varying, options.scale > 1)
