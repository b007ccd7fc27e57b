"""`--plot`: the picture before and after, and how the solve went."""

from __future__ import annotations

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from pnp.estimation.levels import contrast
from pnp.estimation.samples import some_values
from pnp.io.figures import figure
from pnp.restoration.comparison import Comparison, most_changed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SIZE = 13, 7.5  # inches
_OVERVIEW, _DETAIL = 700, 96


def save_plot(path: Path, comparison: Comparison, report: dict[str, Any]) -> None:
    with figure(path, *SIZE) as drawing:
        draw(drawing, comparison, report)


def draw(drawing: Figure, comparison: Comparison, report: dict[str, Any]) -> None:
    """Before and after, a detail or a volume's xz view of each, and the objective against time."""
    before, after = comparison.images(middle="windows" in report)
    corner = "kernel" if "kernel" in report else "curve"
    panels: Any = [["before", "after", corner], ["in", "out", "curve"]]
    axes = drawing.subplot_mosaic([["after", "curve"]] if before is None else panels)
    if "kernel" in axes:
        _show_kernel(axes["kernel"], np.array(report["kernel"]))
    if before is None:
        _show(axes["after"], _overview(after), "after")
    elif after.ndim == 4:
        voxel = comparison.before and comparison.before.layout.imaging.voxel
        _show_volumes(axes, before[0], after[0], voxel[0] / voxel[2] if voxel and voxel[0] else 1)
    else:
        _show_images(axes, before, after)
    _show_curve(axes["curve"], report)


def thumbnail(image: Tensor) -> bytes:
    """A PNG of a C×(Z×)H×W image. A volume is shown by its maximum along z."""
    pixels = _overview(image.amax(1) if image.ndim == 4 else image)
    file = io.BytesIO()
    Image.fromarray(np.rint(255 * pixels).astype(np.uint8)).save(file, "PNG")
    return file.getvalue()


def _show_curve(axis: Any, report: dict[str, Any]) -> None:
    history = report["history"]
    seconds = [record["seconds"] for record in history]
    objectives = np.array([record["objective"] for record in history])
    if len(history) > 1 and np.ptp(objectives) > 0:
        excess = objectives - objectives.min()
        axis.semilogy(seconds, np.where(excess > 0, excess, np.nan), ".-")
    title = f"{report['solver']}: {report['stop_reason']} after {len(history)} sweeps"
    axis.set(xlabel="seconds", ylabel="objective above its least", title=title)
    if history and "psnr" in history[0]:
        twin = axis.twinx()
        twin.plot(seconds, [record["psnr"] for record in history], color="tab:orange")
        first = report.get("pages", [report])[0]
        twin.plot(seconds[-1], first["psnr"], "*", color="tab:orange", label="the result")
        twin.legend(loc="center right")
        twin.set_ylabel("PSNR (dB)", color="tab:orange")


def _show_volumes(axes: dict[str, Any], before: Tensor, after: Tensor, z_step: float) -> None:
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
    scale, levels = after.shape[-1] / before.shape[-1], _levels(after)
    side = max(1, min(int(_DETAIL / scale), *(size // 2 for size in before.shape[-2:])))
    top, left = most_changed(before, after, side)
    for whole, detail, image, s in (("before", "in", before, 1), ("after", "out", after, scale)):
        rows, columns = (slice(int(s * at), int(s * (at + side))) for at in (top, left))
        _show(axes[whole], _overview(image, levels), whole)
        title = f"{whole}, where most has changed"
        _show(axes[detail], _overview(image[:, rows, columns], levels), title)


def _levels(image: Tensor) -> tuple[float, float]:
    """Black, and the span to white. A picture that is faint or in other units is stretched."""
    low, span = contrast(np.nan_to_num(some_values(image, None)))
    return (0.0, 1.0) if 0.5 <= span <= 1.5 and abs(low) < 0.5 else (low, span)


def _overview(image: Tensor, levels: tuple[float, float] | None = None) -> np.ndarray:
    """H×W or H×W×3 from 0 to 1, and small enough to draw."""
    (low, span), step = levels or _levels(image), -(-max(image.shape[-2:]) // _OVERVIEW)
    small = F.avg_pool2d(image[: 3 if len(image) == 3 else 1], step, ceil_mode=True)
    small = ((small - low) / span).nan_to_num().clamp(0, 1)
    return small.permute(1, 2, 0).squeeze(2).float().cpu().numpy()


def _show(axis: Any, pixels: np.ndarray, title: str) -> None:
    axis.imshow(pixels, cmap="gray", vmin=0, vmax=1)
    axis.set_title(title)
    axis.set_axis_off()


def _show_kernel(axis: Any, kernel: np.ndarray) -> None:
    """The cells of a grid lie side by side, each with its own peak as white."""
    cells = kernel / kernel.max((-2, -1), keepdims=True)
    rows = cells.reshape((1,) * (4 - cells.ndim) + cells.shape)
    axis.imshow(np.block(list(map(list, rows))), "gray", vmin=0)
    axis.set_title("kernel")
