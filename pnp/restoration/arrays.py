"""`pnp.restore` and `pnp.degrade`: the commands, on arrays, tensors and files."""

from __future__ import annotations

import inspect
import math
import os
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError, RunError, collected_warnings
from pnp.execution.layout import Layout
from pnp.execution.planning import Held
from pnp.execution.stack import Stack
from pnp.execution.stored import StoredImage
from pnp.io.images import check_distinct
from pnp.io.images.masks import check_convention
from pnp.model.optics import Optics
from pnp.optics import Imaging
from pnp.restoration import reports
from pnp.restoration.axes import is_deep, lay_out, lay_out_file
from pnp.restoration.comparison import Comparison
from pnp.restoration.degrade import observe
from pnp.restoration.file_stack import FileStack
from pnp.restoration.jobs import check_places, side_inputs
from pnp.restoration.kernels import save_kernel
from pnp.restoration.keywords import (
    DegradeKeywords,
    File,
    Image,
    RestoreKeywords,
    explained,
    keywords_in_notes,
)
from pnp.restoration.masking import with_mask
from pnp.restoration.measurements import Measurements
from pnp.restoration.options import DegradeOptions, ModelOptions, Options
from pnp.restoration.pages import restore_images
from pnp.restoration.plot import save_plot
from pnp.restoration.restorer import Restorer, load_optics
from pnp.restoration.result import Restoration
from pnp.runtime.devices import choose_device
from pnp.solving.outcome import Report


def restore(
    image: Image, *, config: File | None = None, **keywords: Unpack[RestoreKeywords]
) -> Restoration:
    """Restore an H×W(×C) array, a (B×)C×H×W tensor or a file. What is left out is estimated.

        result = pnp.restore("shaken.jpg", kernel="auto")
        result.plot()

    The keywords, listed below, are `pnp restore`'s flags, and `config` is a YAML file of them.
    A z-stack or a hyperstack is laid out as `axes` says, such as "ZYX" or "TCZYX".
    `kernel`, `mask` and `reference` may be arrays too, and `weights` a `Denoiser` or any module
    N(x, σ). A batch may have one kernel an image. There are four more keywords:

    - `operator`, a `pnp.operators.Operator`, a deepinv physics or a function, made `image`.
    - `start` is the first iterate, laid out as the result.
    - `callback(image, record)` is called after each sweep, and stops the solve by returning True.
    - `denoiser(x, sigma)`, on B×C×H×W tensors, takes the prior's place, without any guarantee.

    After Ctrl-C the result is the best so far, and its `stop_reason` says so.
    """
    options = Options(**Options.given(keywords, config))
    check_places(options)
    outputs = options.report, options.plot, options.save_kernel, options.save_mask
    files = [image] if isinstance(image, str | os.PathLike) else []
    if files and options.operator is not None:
        raise InputError("an operator's data must be an array or a tensor, not a file")
    check_distinct(filter(None, outputs), [*files, *side_inputs(options, config)])
    autograd = nullcontext() if options.operator is None else torch.inference_mode(False)
    with keywords_in_notes(), collected_warnings() as warnings, autograd:
        axes, own = _axes(image, options), options.operator
        stack = _stack(image, axes) if own is None else Measurements(image, options)
        options = replace(stack.options if isinstance(stack, Measurements) else options, axes=axes)
        if options.mask is not None and options.invert_mask is None and not options.finds_damage:
            check_convention(options.mask, stack.unit(0)[0].permute(1, 2, 0).cpu().numpy())
        images, report, layout, comparison = _restore(stack, options)
        result = stack.like_input(layout.pages(images), options.depth)
    report["warnings"] = warnings
    if options.report is not None:
        reports.write_report(options.report, report)
    if options.save_kernel is not None:
        save_kernel(options.save_kernel, report, layout)
    if options.plot is not None:
        save_plot(options.plot, comparison, report)
    return Restoration(result, report, comparison)


def degrade(
    image: Image, *, config: File | None = None, **keywords: Unpack[DegradeKeywords]
) -> Any:
    """An observation of a clean array, tensor or file. The keywords are `pnp degrade`'s flags."""
    options = DegradeOptions(**DegradeOptions.given(keywords, config))
    with keywords_in_notes():
        return _degrade(_stack(image, _axes(image, options)), options)


restore.__doc__ = f"{inspect.getdoc(restore)}\n{explained(Options)}"
degrade.__doc__ = f"{inspect.getdoc(degrade)}\n{explained(DegradeOptions)}"


def _stack(image: Any, axes: str | None) -> Stack:
    if isinstance(image, Stack):
        return image
    return FileStack(image) if isinstance(image, str | os.PathLike) else Stack(image, axes)


def _layout(stack: Stack, options: ModelOptions) -> Layout:
    if isinstance(stack, FileStack):
        return lay_out_file(stack.header, options)
    return lay_out(stack.pages.shape, options, stack.axes)


def _degrade(stack: Stack, options: DegradeOptions) -> Any:
    kernels = [options.kernel] if options.varying else _kernels(options.kernel, stack)
    layout, images = _layout(stack, replace(options, kernel=kernels[0], scale=1)), []
    optics = [load_optics(options, layout.imaging, kernel) for kernel in kernels]
    for index, channel in enumerate(layout.channels):
        own, clean = optics[index % len(optics)], layout.joined(stack.unit, index)[0]
        images.append(observe(clean, options, own.channel(channel), index, stack.levels)[None])
    return stack.like_input(layout.pages(images), options.depth, clip=True)


def _axes(image: Any, options: ModelOptions) -> str | None:
    """As stated. Otherwise a volume is a 5-D tensor, or three long axes under a 3-D PSF."""
    shape = getattr(image, "shape", ())
    if options.axes in ("YXC", "YXS") and len(shape) == 3 and not isinstance(image, Tensor):
        return None  # one picture, whose colours belong together
    if options.axes and (options.axes[-1], *shape[-1:]) == ("C", 3) and not is_deep(options):
        return options.axes[:-1] + "S"  # so do those of a film
    if options.axes is not None or options.kernel is None or len(shape) not in (3, 5):
        return options.axes
    if len(shape) == 5:
        return "TCZYX" if isinstance(image, Tensor) else None
    return "ZYX" if min(shape) > 4 and is_deep(options) else None


def _restore(stack: Stack, options: Options) -> tuple[list[Tensor], Report, Layout, Comparison]:
    kernels = [options.kernel] if options.varying else _kernels(options.kernel, stack)
    restorer = Restorer(replace(options, kernel=kernels[0]), _device(options, stack))
    if isinstance(stack, Measurements):
        layout = Layout([[index] for index in range(len(stack))], [None] * len(stack), Imaging())
        like, plain = stack.unit(0).to(restorer.device), load_optics(options)
        optics = [replace(plain, operator=own) for own in stack.operators]
    else:
        layout = _layout(stack, restorer.options)
        like = layout.blank(stack.blank(), stack.pages.shape[1:])
        optics = [load_optics(restorer.options, layout.imaging, kernel) for kernel in kernels]
    size = like.element_size() * math.prod(stack.pages.shape)
    held = Held(0, int(size * (1 + 3 * options.scale**2)))
    room = restorer.admit(like, optics[0].channel(layout.channels[0]), held)
    reference, start = (
        _like_result(name, options, stack, optics[0], like) for name in ("reference", "start")
    )
    pages = stack.picture if isinstance(stack, FileStack) else stack
    stored = StoredImage(pages, layout, 0, like, int(options.scale), None, reference, start)
    stored = with_mask(stored, restorer, options.save_mask)
    each = [
        (replace(stored, index=index), optics[index % len(optics)].channel(channel))
        for index, channel in enumerate(layout.channels)
    ]

    if isinstance(stack, Measurements):  # whose pages may differ in length
        each = [(replace(s, blank=stack.unit(s.index).to(like)), own) for s, own in each]

    def callback(x: Tensor, record: dict[str, float]) -> object:
        x = x.to(stack.pages.device)
        pages = list(x.unbind(2)) if layout.depth > 1 else [x]
        return options.callback(stack.like_input(pages, options.depth), record)

    images, report = restore_images(restorer, each, room, callback=options.callback and callback)
    if report["stop_reason"] == "failed":
        raise RunError(reports.FAILURE)
    before = replace(stored, reference=None, start=None) if options.operator is None else None
    return images, report, layout, Comparison(before, restorer.region(like), images[0])


def _kernels(kernel: Any, stack: Stack) -> list[Any]:
    """One for all images, or one for each of a batch: a list of them, or an array of B×(1×)h×w."""
    count = 1 if stack.axes or isinstance(stack, FileStack) else len(stack)
    if isinstance(kernel, Tensor | np.ndarray):
        several = kernel.ndim > 2 and kernel.shape[0] == count and kernel.shape[-1] > 1
    else:
        whole = isinstance(kernel, list | tuple) and len(kernel) == count
        several = whole and all(isinstance(k, str | os.PathLike) or np.ndim(k) > 1 for k in kernel)
    if count > 1 and not several and getattr(kernel, "ndim", 0) == 4:
        batch, planes = kernel.shape[:2]
        if planes == 1 and batch not in (1, stack.pages.shape[1]):
            raise InputError(f"kernel: there are {batch} kernels for a batch of {count} images")
    return list(kernel) if several and count > 1 else [kernel]


def _device(options: Options, stack: Stack) -> torch.device:
    """`auto` leaves a caller's own network or operator, or a tensor on a GPU, where it is."""
    if options.device != "auto":
        return choose_device(options.device)
    for own in (options.weights, options.denoiser):
        if isinstance(own, torch.nn.Module):
            return next(own.parameters(), stack.pages).device
    device = choose_device("auto")
    unfit = device.type == "mps" and stack.dtype == torch.float64
    theirs = options.operator is not None or options.denoiser is not None
    return stack.pages.device if unfit or theirs or not stack.pages.is_cpu else device


def _like_result(
    name: str, options: Options, stack: Stack, optics: Optics, like: Tensor
) -> Stack | None:
    """An option that is laid out as the result, in the input's units."""
    if (source := getattr(options, name)) is None:
        return None
    if isinstance(source, str | os.PathLike):
        given: Stack = FileStack(source)
        if isinstance(stack, FileStack) and given.pages.dtype == stack.pages.dtype:
            given.levels = stack.levels
    else:
        given = (
            stack.matching(source) if isinstance(stack, FileStack) else Stack(source, options.axes)
        )
        alike = given.pages.dtype == stack.pages.dtype or options.operator is not None
        alike = alike or (
            given.pages.is_floating_point()
            and (name == "start" or stack.pages.is_floating_point() or bool(given.pages.max() > 2))
        )
        given.levels = stack.levels if alike else given.levels
    given.together, wanted = stack.together, tuple(stack.pages.shape)
    if options.operator is not None:
        geometry = optics.geometry(like)
        batch, channels = geometry.planes or ()
        wanted = (len(stack) * batch, channels, *geometry.frame.shape)
    reports.check_like_result(
        f"--{name}" if name == "reference" else name, given.pages.shape, wanted, options.scale
    )
    if name == "start" and not all(given.unit(i).isfinite().all() for i in range(len(given))):
        raise InputError("start holds NaN or infinity")
    return given
