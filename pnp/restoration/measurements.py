"""The data of a caller's own operator in the form that solvers take, and the way back."""

from __future__ import annotations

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
from pnp.operators.packed import Packed, as_planes, as_real
from pnp.restoration.options import Options


class Measurements(Stack):
    """One page of real samples, in the caller's units. `options` have the operator that gives
    them, and the noise that a deepinv physics states if the caller states none."""

    together = True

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
        even = bool((weights == 1)[seen].all())
        if not (weights := weights * seen).any():
            raise InputError("the operator gives zero for every image, or the data are all NaN")
        packed = Packed(inner, image, data, weights)
        packed.exact = inner.exact and even
        plain = data.ndim == image.ndim == 4 and not (data.is_complex() or image.is_complex())
        operator: Operator = inner if plain and (weights == 1).all() else packed
        self.pages = (data if operator is inner else packed.samples(data)) - (options.offset or 0)
        self.dtype = self.pages.dtype
        self._restored = (lambda x: x) if operator is inner else packed.image
        self.options = replace(
            options,
            operator=operator if inner.linear else Function(operator.apply, as_planes(image)),
            offset=0.0 if options.stated_noise == "poisson" else None,
            start=None if isinstance(inner, Function) else self._planes_of(options.start),
            reference=self._planes_of(options.reference),
        )

    def like_input(self, pages: list[Tensor], depth: str = "same", clip: bool = False) -> Any:
        """As the operator takes it; but for an array, one picture is H×W(×C)."""
        image = self._restored(pages[0])
        image = torch.complex(*image.chunk(2, 1)) if self._paired else image
        if self._array and image.ndim == 4 and len(image) == 1:
            image = image[0].permute(1, 2, 0).squeeze(2)
        return image.contiguous().cpu().numpy() if self._array else image

    def _planes_of(self, image: Any) -> Any:
        if not isinstance(image, Tensor | np.ndarray):
            return image
        x = _layouts(_tensor(image), isinstance(image, np.ndarray))[0]
        return as_planes(x) if x.is_complex() or x.ndim > 4 else image


def _tensor(values: Any) -> Any:
    """Of floats, and single ones unless a tensor has double. A list of tensors stays as it is."""
    if isinstance(values, np.ndarray):
        return torch.from_numpy(values.astype("c8" if np.iscomplexobj(values) else "f4"))
    if isinstance(values, Tensor):
        return values.detach().to(torch.promote_types(values.dtype, torch.float32))
    return values


def _layouts(values: Tensor, array: bool) -> list[Tensor]:
    """The ways in which an operator may want them. An array is most likely an H×W(×C) picture."""
    if not isinstance(values, Tensor):
        return [values]
    picture = array and values.ndim in (2, 3)
    first = [torch.atleast_3d(values).permute(2, 0, 1)[None]] if picture else []
    return [*first, values, values[None], values[None, None]]


def _matched(thing: Any, given: Any, array: bool, start: Any) -> tuple[Operator, Tensor, Tensor]:
    """The operator, the data as it gives them, and an image as it takes it."""
    refusals = []
    origins = _layouts(_tensor(start), isinstance(start, np.ndarray))
    for data in _layouts(given, array):
        try:
            operator = interop.as_operator(thing, data, origins[0])
        except interop.WrongShape as refusal:
            refusals.append(refusal)
            continue
        data = operator.observation(data) if isinstance(operator, interop.Physics) else data
        if isinstance(operator, Function):
            return operator, data, operator.origin
        return operator, data, operator.adjoint(data)
    raise refusals[0]
