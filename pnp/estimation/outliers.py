"""Samples that never went through the blur: hot pixels, dead columns, captions and scale bars.

The data are fitted with a truncated quadratic loss and a weak quadratic prior, by reweighting.
A sample is an outlier if its residual costs more than the scene that would be needed beside it.
A point of the scene, however bright, is explained cheaply, and so is never one.
"""

from __future__ import annotations

from dataclasses import replace

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.model.degradation import Validity
from pnp.model.holes import filled
from pnp.model.observation import either, in_any_plane
from pnp.model.optics import Geometry, Optics
from pnp.operators import Mask
from pnp.operators.conjugate import solve_in_place
from pnp.optics import Kernel

_PRIOR = 0.08  # of the power that the kernel passes, in the mean
_NARROW, _ROUNDS, _ITERATIONS = 0.05, 3, 6
_DEVIATIONS = 5.0
_LEAST_JUMP = 0.06  # of the contrast: a kernel's own error leaves as much
_MOST = 0.3  # of the pixels: more mean that the kernel is wrong
_LONE, _REACH = 3, 3  # so many outliers within so many pixels are hot pixels still


def without_outliers(
    validity: Validity, data: Tensor, optics: Optics, spread: Tensor | float
) -> Validity:
    """For data of contrast 1, whose holes are filled and whose noise has this `spread`. Lone
    outliers are to be filled in. Where they gather, the whole area is to come back as it was.

    Colours are judged together. A volume's planes are judged alone, by the sharpest blur that its
    PSF has."""
    clipped, deep = validity.clipped, data.ndim == 5
    # Thin white strokes are judged, unless the kernel is too rough to explain a light's trail.
    solid, reach = (1, _REACH) if optics.relative_error else (9, 1)
    glare = None if clipped is None else _around(_count(clipped, 1) >= solid, reach)
    missing = either(validity.missing, glare)
    if min(data.shape[-2:]) < 8:
        return validity
    if deep:
        sharpest = Kernel(optics.kernel[None, None] / optics.kernel.sum())
        optics = replace(optics, psf=sharpest)
    elif optics.single or optics.varying:
        data, missing = data.mean(1, keepdim=True), in_any_plane(missing)
        spread = (
            spread.mean(1, keepdim=True)
            if isinstance(spread, Tensor) and spread.ndim > 2
            else spread
        )
    geometry = optics.geometry(data)

    def outliers(left_out: Tensor | None) -> tuple[Tensor, Tensor]:
        """Samples that fit badly, and those of them that are grossly out."""
        size, cost = _residual(data, optics, geometry, either(missing, left_out), left_out)
        poor = size > _DEVIATIONS * spread
        poor = poor if missing is None else poor & ~missing
        gross = poor & (size > cost.clamp_min_(_LEAST_JUMP))
        return (poor, gross) if deep else (poor.any(1)[0], gross.any(1)[0])

    if not (left_out := outliers(None)[1]).any():
        return validity
    left_out = outliers(left_out)[1]  # a sample's neighbours now fit again
    areas = _around(_count(left_out, _REACH) * left_out > _LONE, _REACH)
    for _ in range(_ROUNDS):
        if not 0 < areas.count_nonzero() <= _MOST * areas.numel():
            break
        poor, gross = outliers(left_out | areas)
        if not (more := (poor & _around(areas, 2 * _REACH) | gross & ~left_out) & ~areas).any():
            break
        areas |= _around(more, _REACH)
    if areas.any() and validity.overlaid is not None:  # a strip between two would ring
        areas = areas | ~_around(~_around(areas | validity.overlaid, _REACH), _REACH)
    left_out = left_out | areas
    if not 0 < left_out.count_nonzero() <= _MOST * left_out.numel():
        return validity
    overlaid = either(validity.overlaid, areas if areas.any() else None)
    return Validity(
        either(validity.missing, left_out),
        overlaid,
        None if clipped is None else clipped & ~left_out,
    )


def unexplained(data: Tensor, optics: Optics) -> float:
    """The usual size of what the blur cannot have made, as a standard deviation."""
    return 1.48 * _residual(data, optics, optics.geometry(data), None, None)[0].median().item()


def _residual(
    data: Tensor, optics: Optics, geometry: Geometry, holes: Tensor | None, new: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Of a fit without the holes, of which the `new` ones are not yet filled; and the residual
    that would cost as much as the detail of the scene there does."""
    operator, margins = geometry.operator, geometry.frame.margins(geometry.shape)
    guess = F.pad(filled(data, new), margins + [0, 0] * (data.ndim - 4), "replicate")
    fitted = operator if holes is None else Mask(~holes, operator)
    pull = fitted.adjoint(data - operator.apply(guess))
    weight = _PRIOR * min(float((optics.kernel**2).sum()), _NARROW)
    detail = solve_in_place(fitted, pull, 1 / weight, _ITERATIONS)
    size = operator.apply(guess.add_(detail)).sub_(data).abs_()
    x = F.pad(geometry.frame.of(detail).abs_(), (1, 1, 1, 1))
    x = torch.maximum(x[..., 1:-1, :], torch.maximum(x[..., 2:, :], x[..., :-2, :]))
    x = torch.maximum(x[..., 1:-1], torch.maximum(x[..., 2:], x[..., :-2]))
    return size, x.mul_(weight**0.5)


def _count(marked: Tensor, reach: int) -> Tensor:
    """The marked samples within this reach of each, in its plane."""
    x = F.pad(marked.to(torch.uint8), (reach,) * 4)
    for axis in (-2, -1):
        x = sum(
            (x.narrow(axis, i, marked.shape[axis]) for i in range(2 * reach + 1)), x.new_zeros(())
        )
    return x


def _around(marked: Tensor, reach: int) -> Tensor:
    return _count(marked, reach) > 0
