"""The data of a caller's own operator in the form that solvers take, and the way back."""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pnp import interop
from pnp.errors import InputError
from pnp.execution.stack import Stack
from pnp.io.images.levels import UNIT
from pnp.operators import Operator
from pnp.operators.function import Function
from pnp.operators.packed import Member, Packed, as_planes, as_real, channels_last
from pnp.restoration.options import Options

_BRIGHTNESSES = [sign * 2 ** (step / 6) for sign in (1, -1) for step in range(-100, 101)]


class Measurements(Stack):
    """Pages of real samples in the caller's units, and their `operators`: one for each image of a
    batch, or one for all if they belong `together`. `options` have the noise that a deepinv physics
    states if the caller states none."""

    def __init__(self, measured: Any, options: Options) -> None:
        self._array, self.levels = isinstance(measured, np.ndarray), UNIT
        given, self._paired = interop.in_two_channels(options.operator, _tensor(measured))
        inner, data, image = _matched(options.operator, given, self._array, options.start)
        if image.ndim < 2:
            raise InputError(f"the operator must act on images, not on {tuple(image.shape)}")
        weights = torch.ones_like(as_real(data))
        if options.stated_noise is None:
            stated, weights = interop.stated_noise(options.operator, given, weights)
            options = replace(options, **stated)
        # Where k-space was not sampled, for one, its zeros say nothing of the noise.
        seen = as_real(inner.apply(interop.probe(image))) != 0 if inner.linear else weights > 0
        weights = weights.where(as_real(data).isfinite(), 0)
        even, weights = bool((weights == 1)[seen].all()), weights * seen
        plain = data.ndim == image.ndim == 4 and not (data.is_complex() or image.is_complex())
        plain = plain and not channels_last(image) and bool((weights == 1).all())
        if not inner.linear and options.start is None:
            image = _undone_response(inner, data)
        members, self._pages, self.operators = _members(inner, image, data), [], []
        parts = (t.chunk(len(members)) for t in (image, data, weights))
        for member, x, y, own in zip(members, *parts, strict=True):
            if not own.any():
                raise InputError("the operator gives zero for every image, or the data are all NaN")
            packed = Packed(member, x, y, own)
            packed.exact = inner.exact and even
            operator: Operator = member if plain else packed
            if not inner.linear:
                operator = Function(operator.apply, as_planes(x))
                if not operator.apply(operator.origin).isfinite().all():
                    raise InputError("the operator is not finite at the start; give another start")
            self.operators.append(operator)
            self._pages.append((y if plain else packed.samples(y)) - (options.offset or 0))
        self.pages, self.dtype, self.together = self._pages[0], weights.dtype, len(members) == 1
        self._restored = (lambda x: x) if plain else packed.image
        self.options = replace(
            options,
            offset=0.0 if options.stated_noise == "poisson" else None,
            start=None if isinstance(inner, Function) else _planes_of(options.start, image),
            reference=_planes_of(options.reference, image),
        )

    def __len__(self) -> int:
        return len(self._pages)

    def unit(self, index: int, *area: slice) -> Tensor:
        return self._pages[index].clone(memory_format=torch.contiguous_format)

    def like_input(self, pages: list[Tensor], depth: str = "same", clip: bool = False) -> Any:
        """As the operator takes it; but for an array, one 1×C×H×W picture is H×W(×C). Pages that
        Ctrl-C has left as data, and that are no images, become zeros."""
        pages = [x if x.shape == pages[0].shape else torch.zeros_like(pages[0]) for x in pages]
        image = torch.cat([self._restored(x) for x in pages])
        image = torch.complex(*image.chunk(2, 1)) if self._paired else image
        if self._array and image.ndim == 4 and len(image) == 1 and not channels_last(image):
            image = image[0].permute(1, 2, 0).squeeze(2)
        return image.contiguous().cpu().numpy() if self._array else image


def _planes_of(given: Any, image: Tensor) -> Any:
    if not isinstance(given, Tensor | np.ndarray):
        return given
    picture = isinstance(given, np.ndarray) and image.ndim > 3 and given.ndim in (2, 3)
    return as_planes(_picture(_tensor(given)) if picture else _tensor(given))


def _tensor(values: Any) -> Any:
    """A copy in floats, and single ones unless a tensor has double. A list stays as it is."""
    if isinstance(values, np.ndarray):
        return torch.from_numpy(values.astype("c8" if np.iscomplexobj(values) else "f4"))
    if isinstance(values, Tensor):
        return values.detach().to(torch.promote_types(values.dtype, torch.float32), copy=True)
    return values


def _picture(values: Tensor) -> Tensor:
    return torch.atleast_3d(values).permute(2, 0, 1)[None]


def _layouts(values: Any, array: bool, function: bool) -> list[Any]:
    """The ways in which an operator may want them. A function would act on the wrong axes of any
    but the caller's. For the others, an array is most likely an H×W(×C) picture."""
    if not isinstance(values, Tensor):
        return [values]
    picture = [_picture(values)] if array and values.ndim in (2, 3) else []
    first = [values, *picture] if function else [*picture, values]
    return [*first, values[None], values[None, None]]


def _matched(thing: Any, given: Any, array: bool, start: Any) -> tuple[Operator, Tensor, Tensor]:
    """The operator, the data as it gives them, and an image as it takes it."""
    refusals, function = [], not (isinstance(thing, Operator) or hasattr(thing, "A_dagger"))
    origins = _layouts(_tensor(start), isinstance(start, np.ndarray), function)
    double = getattr(given, "dtype", None) in (torch.float64, torch.complex128)
    kinds = (torch.float64, torch.float32) if double else (torch.float32, torch.float64)
    for *pair, kind in itertools.product(origins, _layouts(given, array, function), kinds):
        origin, data = (
            t.to(kind.to_complex() if t.is_complex() else kind) if isinstance(t, Tensor) else t
            for t in pair
        )
        try:
            operator = interop.as_operator(thing, data, origin)
        except interop.WrongShape as refusal:
            refusals.append(refusal)
            continue
        data = operator.observation(data) if isinstance(operator, interop.Physics) else data
        if isinstance(operator, Function):
            return operator, data, operator.origin
        return operator, data, operator.adjoint(data)
    raise refusals[0]


@torch.no_grad()
def _members(whole: Operator, image: Tensor, data: Tensor) -> list[Operator]:
    """An operator for each image of a batch, so that each has its own contrast and noise. It is
    the whole one if that takes single images alike. Images that it mixes stay together."""
    if image.ndim < 4 or not data.ndim or not 1 < (count := len(image)) == len(data):
        return [whole]
    x = interop.probe(image) if whole.linear else interop.probe(image).abs() * image.abs().mean()
    y = whole.apply(x)
    each: list[Operator] = [Member(whole, index, count) for index in range(count)]
    for members in ([whole] * count, each):
        if isinstance(whole, Function):
            members = [
                Function(own.apply, origin, whole.linear)
                for own, origin in zip(members, image.split(1), strict=True)
            ]
        with contextlib.suppress(*interop.UNFIT):
            apart = torch.cat([own.apply(x[i, None]) for i, own in enumerate(members)])
            single = not whole.linear or len(members[0].adjoint(y[:1])) == 1
            error = (apart.view_as(y) - y).nan_to_num().norm()
            if single and error < 1e-4 * y.nan_to_num().norm():
                return members
    return [whole]


@torch.no_grad()
def _undone_response(operator: Operator, data: Tensor) -> Tensor:
    """A start: at each pixel, about the dimmest flat image that gives its datum, which lies short
    of where a curve saturates. If that explains little, the data themselves."""
    if (data := data.nan_to_num(0, 0, 0)).is_complex():
        return data
    start, least = torch.zeros_like(data), torch.full_like(data, torch.inf)
    for level in _BRIGHTNESSES:
        with contextlib.suppress(*interop.UNFIT):  # it has a domain
            error = (operator.apply(torch.full_like(data, level)) - data).abs()
            better = error < least - data.std() / 20
            start, least = start.masked_fill(better, level), error.where(better, least)
    ours, theirs = ((operator.apply(x) - data).square().mean().sqrt() for x in (start, data))
    return start if ours < data.std() and not theirs <= ours else data
