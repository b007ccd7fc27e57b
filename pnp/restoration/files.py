"""Restore one file into another, page by page."""

from __future__ import annotations

import hashlib
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from pnp.errors import InputError, RunError, collected_warnings, disk_full
from pnp.execution.canvas import discard
from pnp.execution.layout import Layout
from pnp.execution.planning import Held
from pnp.execution.spool import Spool
from pnp.execution.stored import StoredImage
from pnp.io.images import Header, Picture, check_output, read_header, read_image, write_image
from pnp.io.images.labels import relabelled
from pnp.io.images.masks import check_convention
from pnp.io.images.outputs import output_format
from pnp.io.kernels.writer import check_kernel_output
from pnp.io.source import is_store
from pnp.model.optics import enlarged
from pnp.restoration import reports
from pnp.restoration.axes import lay_out_file
from pnp.restoration.comparison import Comparison
from pnp.restoration.jobs import BOOKKEEPING, Job, side_inputs
from pnp.restoration.kernels import save_kernel
from pnp.restoration.masking import with_mask
from pnp.restoration.options import FileOptions
from pnp.restoration.pages import restore_images
from pnp.restoration.plot import save_plot
from pnp.restoration.restorer import Restorer, load_optics
from pnp.runtime.disk import check_room
from pnp.runtime.files import claimed
from pnp.runtime.interrupts import deferred_interrupt
from pnp.solving.watching import Progress
from pnp.version import __version__

_PLOTTING, _SCORING = 80_000_000, 60_000_000  # bytes, mostly the libraries' own
_STREAMED = ("TIFF", "PNG", "PNM", "NPY")  # formats that are written a strip at a time
_ENCODING = 4  # bytes a sample, for the others
_LONG = 1 << 23  # samples
_IMMATERIAL = ("memory", "device", *BOOKKEEPING)


def restore_file(
    job: Job, restorer: Restorer, progress: Progress, write: bool = True
) -> dict[str, Any]:
    """Write the output, unless the solve failed, and give the report."""
    with collected_warnings() as warnings, ExitStack() as claims:
        try:
            report = _read_restore_write(job, restorer, progress, claims if write else None)
        except OSError as error:
            if not disk_full(error):
                raise
            raise RunError(
                f"{job.target}: its disk is full ({error.strerror}); make room, and run the same "
                "command again to go on"
            ) from error
        except InputError as error:
            named = any(str(path) in str(error) for path in (job.source, job.target))
            raise InputError(error if named else f"{job.source}: {error}") from None
    paths = {"input": str(job.source), "output": str(job.target)}
    return paths | report | {"warnings": restorer.warnings + warnings}


def _read_restore_write(
    job: Job, restorer: Restorer, progress: Progress, claims: ExitStack | None
) -> dict[str, Any]:
    """Only the process that is given `claims` writes."""
    options, write = restorer.options, claims is not None
    assert isinstance(options, FileOptions)
    header, scale, depth = read_header(job.source, options.series), options.scale, options.depth
    shape = (header.pages, header.channels, header.height, header.width)
    check_output(job.target, _written(header, options), depth)
    if job.kernel is not None:
        check_kernel_output(job.kernel, header.pages > 1)
    if job.reference is not None:
        clean = read_header(job.reference)
        reports.check_like_result(
            "--reference", (clean.pages, clean.channels, clean.height, clean.width), shape, scale
        )
    layout = lay_out_file(header, options)
    optics, like = load_optics(options, layout.imaging), layout.blank(torch.empty(()), shape[1:])
    room = restorer.admit(
        like, optics.channel(layout.channels[0]), _held(job, header, options, layout)
    )
    if claims is not None:
        claims.enter_context(claimed(job.target))
    scratch = (
        _scratch(job, header, options) if room.large or _is_long(job, header, layout) else None
    )
    picture = read_image(job.source, scratch, options.series)
    if options.mask is not None and options.invert_mask is None and not options.finds_damage:
        check_convention(options.mask, picture.samples[0])
    reference = _comparable(read_image(job.reference, scratch), picture) if job.reference else None
    store = job.work, _mark(job, options)
    stored = StoredImage(picture, layout, 0, like, int(scale), None, reference, store=store)
    stored = with_mask(stored, restorer, job.mask if write else None)
    each = [(replace(stored, index=i), optics.channel(c)) for i, c in enumerate(layout.channels)]
    if scratch is None or room.large:
        images, report = restore_images(restorer, each, room, progress)
    else:
        spool = Spool(scratch, len(each))
        images, report = restore_images(restorer, each, room, progress, keep=spool.keep)
    if write and images:
        with deferred_interrupt() as asked:  # a first Ctrl-C must not cost the finished work
            finished = report["stop_reason"] != "interrupted"
            like_this = relabelled(picture, layout.stack, layout.voxel)
            _write(job, layout.pages(images), like_this, options, finished)
        if asked.is_set():
            report["stop_reason"] = "interrupted"
        if job.kernel is not None:
            save_kernel(job.kernel, report, layout)
        if job.plot is not None:
            save_plot(job.plot, Comparison(stored, restorer.region(like), images[0]), report)
    if write and report["stop_reason"] != "interrupted":
        del images  # Windows removes no file that is mapped
        discard(job.work)
    return report


def _is_long(job: Job, header: Header, layout: Layout) -> bool:
    """Whether the pages that are done are best kept on disk."""
    samples = (header.pages - layout.depth) * header.channels * header.height * header.width
    return samples > _LONG and output_format(job.target).name in _STREAMED


def _scratch(job: Job, header: Header, options: FileOptions) -> Path:
    """The folder for the decoded input, once it is seen to have room for that, for the result as
    floats, and for the output."""
    samples, size = (
        header.pages * header.channels * header.height * header.width,
        header.dtype.itemsize,
    )
    written = {"same": size, "8": 1, "16": 2, "float": 4}[options.depth]
    reused = sum(file.stat().st_size for file in job.work.glob("*.f32"))
    check_room(job.target.parent, samples * (size + (4 + written) * options.scale**2) - reused)
    job.target.parent.mkdir(parents=True, exist_ok=True)
    return job.target.parent


def _mark(job: Job, options: FileOptions) -> str:
    """Tells whether unfinished work belongs to these files' contents, options and version."""
    settings = {name: value for name, value in vars(options).items() if name not in _IMMATERIAL}
    mark = hashlib.sha256(repr((__version__, job.source.name, settings)).encode())
    for name in [str(job.source), *side_inputs(replace(options, reference=None), None)]:
        root = Path(name).expanduser()
        for path in filter(Path.is_file, sorted(root.rglob("*")) if is_store(root) else [root]):
            with path.open("rb") as file:
                mark.update(hashlib.file_digest(file, "sha256").digest())
    return mark.hexdigest()


def _write(
    job: Job, images: list[torch.Tensor], like: Picture, options: FileOptions, finished: bool
) -> None:
    if job.resumable and not finished:
        job.marker.parent.mkdir(parents=True, exist_ok=True)
        job.marker.touch()
    write_image(
        job.target,
        [image[0].numpy() for image in images],
        like,
        region=options.region,
        scale=options.scale,
        depth=options.depth,
        centred=options.sampling == "centre",
        clip=False,
        exposure=options.exposure,
        software=f"pnp-restore {__version__}: {job.command}",
    )
    if finished:
        job.marker.unlink(missing_ok=True)


def _written(header: Header, options: FileOptions) -> Header:
    width, height = options.region[2:] if options.region else (header.width, header.height)
    height, width = enlarged((height, width), options.scale)
    return replace(header, height=height, width=width)


def _comparable(reference: Picture, picture: Picture) -> Picture:
    """The reference in the picture's units, where the two are of one type."""
    same = reference.samples.dtype == picture.samples.dtype
    return replace(reference, levels=picture.levels) if same else reference


def _held(job: Job, header: Header, options: FileOptions, layout: Layout) -> Held:
    """Main memory beside the solve: the file's samples and alpha, and the pages that are done.

    Decoding and encoding need more, but only while a whole solve's own memory is free. In windows,
    the result lies on disk, and so do the samples of a format that is read in parts.
    """
    samples, scale = header.channels * header.height * header.width, options.scale
    stored = header.pages * (samples + samples // header.channels) * header.dtype.itemsize
    done = (header.pages - layout.depth) * samples * scale**2 * (4 + header.dtype.itemsize)
    coding = max(header.peak_bytes - stored - 24 * samples * layout.depth, 0)
    whole, parts = stored + done + coding, header.streamed_bytes or header.peak_bytes
    if _is_long(job, header, layout):
        whole = parts
    if output_format(job.target).name not in _STREAMED:
        parts = max(parts, int(stored + _ENCODING * samples * scale**2))
    if job.reference is not None:
        clean = read_header(job.reference)
        whole += clean.peak_bytes + 4 * samples * layout.depth * scale**2 + _SCORING
        parts += (clean.streamed_bytes or clean.peak_bytes) + _SCORING
    masks = options.finds_damage * header.pages * header.height * header.width
    return Held(*(int(own) + masks + (_PLOTTING if job.plot else 0) for own in (whole, parts)))
