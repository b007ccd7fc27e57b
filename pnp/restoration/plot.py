"""`--plot`: the picture before and after, and how the solve went."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch.nn.functional as F
from torch import Tensor

from pnp.estimation.levels import contrast
from pnp.estimation.samples import some_values
from pnp.io.figures import figure
from pnp.io.images.picture import Voxel

_OVERVIEW, _DETAIL = 700, 96


def plot(
    path: Path, before: Tensor, after: Tensor, report: dict[str, Any], voxel: Voxel | None = None
) -> None:
    """Before and after, a detail or a volume's xz view of each, and the objective against time."""
    with figure(path, 13, 7.5) as drawing:
        corner = "kernel" if "kernel" in report else "curve"
        axes = drawing.subplot_mosaic([["before", "after", corner], ["in", "out", "curve"]])
        if "kernel" in report:
            _show_kernel(axes["kernel"], np.array(report["kernel"]))
        if after.ndim == 4:
            show_volumes(
                axes, before[0], after[0], voxel[0] / voxel[2] if voxel and voxel[0] else 1
            )
        else:
            _show_images(axes, before, after)
        history, curve = report["history"], axes["curve"]
        seconds = [record["seconds"] for record in history]
        objectives = np.array([record["objective"] for record in history])
        if len(history) > 1 and np.ptp(objectives) > 0:
            excess = objectives - objectives.min()
            curve.semilogy(seconds, np.where(excess > 0, excess, np.nan), ".-")
        title = f"{report['solver']}: {report['stop_reason']} after {len(history)} sweeps"
        curve.set(xlabel="seconds", ylabel="objective above its least", title=title)
        if history and "psnr" in history[0]:
            twin = curve.twinx()
            twin.plot(seconds, [record["psnr"] for record in history], color="tab:orange")
            twin.plot(seconds[-1], report["psnr"], "*", color="tab:orange", label="the result")
            twin.legend(loc="center right")
            twin.set_ylabel("PSNR (dB)", color="tab:orange")


def show_volumes(axes: dict[str, Any], before: Tensor, after: Tensor, z_step: float) -> None:
    """The xy and xz sections through the light's middle, each at its own contrast."""
    light = after.nan_to_num().sub_(after.nanmedian()).clamp_min_(0).square_()
    plane, row = (
        int((p.cumsum(0) < p.sum() / 2).sum()) for p in (light.sum((1, 2)), light.sum((0, 2)))
    )
    for above, below, volume in (("before", "in", before), ("after", "out", after)):
        views = [
            view.nan_to_num().float().cpu().numpy() for view in (volume[plane], volume[:, row])
        ]
        low, high = np.quantile(np.concatenate(views), [0.001, 0.9995])
        titles = f"{above}, xy at z = {plane}", f"{above}, xz at y = {row}"
        for name, view, title, aspect in zip(
            (above, below), views, titles, (1, z_step), strict=True
        ):
            axes[name].imshow(view, cmap="gray", vmin=low, vmax=high, aspect=aspect)
            axes[name].set_title(title)
            axes[name].set_axis_off()


def _show_images(axes: dict[str, Any], before: Tensor, after: Tensor) -> None:
    low, span = contrast(some_values(after.nan_to_num(), None))
    if span < 0.5:  # a faint picture is stretched for the eye
        before, after = (before - low) / span, (after - low) / span
    scale = after.shape[-1] / before.shape[-1]
    side = max(1, min(int(_DETAIL / scale), *before.shape[-2:]))
    top, left = _busiest(before, side)
    for whole, detail, image, s in (("before", "in", before, 1), ("after", "out", after, scale)):
        rows, columns = (slice(int(s * at), int(s * (at + side))) for at in (top, left))
        _show(axes[whole], image, whole)
        _show(axes[detail], image[:, rows, columns], f"{whole}, detail")


def _show(axis: Any, image: Tensor, title: str) -> None:
    step = -(-max(image.shape[-2:]) // _OVERVIEW)
    small = F.avg_pool2d(image[: 3 if len(image) == 3 else 1], step, ceil_mode=True)
    pixels = small.nan_to_num().clamp(0, 1).permute(1, 2, 0).float().cpu().numpy()
    axis.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    axis.set_title(title)
    axis.set_axis_off()


def _show_kernel(axis: Any, kernel: np.ndarray) -> None:
    """The cells of a grid lie side by side, each with its own peak as white."""
    cells = kernel / kernel.max((-2, -1), keepdims=True)
    rows = cells.reshape((1,) * (4 - cells.ndim) + cells.shape)
    axis.imshow(np.block(list(map(list, rows))), "gray", vmin=0)
    axis.set_title("kernel")


def _busiest(image: Tensor, side: int) -> tuple[int, int]:
    """The corner of the square with the most contrast."""
    plane = image[:1].nan_to_num()
    mean, square = (F.avg_pool2d(x, side) for x in (plane, plane**2))
    row, column = divmod(int((square - mean**2).argmax()), mean.shape[-1])
    return row * side, column * side
