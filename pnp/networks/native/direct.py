"""A UNet's thin and strided convolutions: by `direct.c` where it applies, or else by PyTorch."""

from __future__ import annotations

import ctypes
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from pnp.networks.native.library import address, library, pixels, takes
from pnp.networks.native.workspace import cast, features


def convolve(x: Tensor, weight: Tensor, stride: int = 1, padding: int = 0) -> Tensor:
    """`F.conv2d`."""
    outputs, inputs, side, _ = weight.shape
    if _applies(x, weight, inputs) and outputs % 32 == 0:
        x = pixels(F.pad(x, [padding] * 4) if padding else x)
        images, _, height, width = x.shape
        rows, columns = (height - side) // stride + 1, (width - side) // stride + 1
        y, line = features(images, outputs, rows, columns), width * inputs
        sizes = (images, rows, columns, side, side * inputs, outputs)
        strides = (height * line, stride * line, stride * inputs, line, columns * outputs)
        _call("product", (*sizes, *strides), x, weight.permute(2, 3, 1, 0), address(y))
        return y
    if (
        _applies(x, weight, inputs)
        and outputs in (1, 3)
        and (inputs % 32, side, stride) == (0, 3, 1)
    ):
        images, _, height, width = x.shape
        y = x.new_empty(images, outputs, height + 2 * padding - 2, width + 2 * padding - 2)
        sizes = (images, height, width, inputs, outputs, padding)
        _call("narrow", sizes, pixels(x), weight.permute(0, 2, 3, 1), address(y))
        return y
    return F.conv2d(x, cast(weight, x), stride=stride, padding=padding)


def convolve_transposed(x: Tensor, weight: Tensor, stride: int = 1, padding: int = 0) -> Tensor:
    """`F.conv_transpose2d`."""
    inputs, outputs, side, _ = weight.shape
    if _applies(x, weight, inputs) and stride == 1:
        return convolve(x, weight.transpose(0, 1).flip(2, 3), padding=side - 1 - padding)
    if _applies(x, weight, inputs) and (side, padding, side * outputs % 32) == (stride, 0, 0):
        images, _, rows, columns = x.shape
        y, line = features(images, outputs, side * rows, side * columns), side * columns * outputs
        sizes = (images, rows, columns, 1, inputs, side * outputs)
        strides = (rows * columns * inputs, columns * inputs, inputs, 0, side * line)
        for row in range(side):  # each row of taps fills every `side`-th row of y
            taps = weight[:, :, row].transpose(1, 2)
            _call("product", (*sizes, *strides), pixels(x), taps, address(y, row * line))
        return y
    return F.conv_transpose2d(x, cast(weight, x), stride=stride, padding=padding)


def _applies(x: Tensor, weight: Tensor, inputs: int) -> bool:
    return not torch.is_grad_enabled() and x.shape[1] == inputs and takes(x, weight)


def _call(name: str, sizes: tuple[int, ...], x: Tensor, weight: Tensor, y: Any) -> None:
    fields, weight = (ctypes.c_int64 * len(sizes))(*sizes), weight.contiguous()
    if getattr(library(), name)(fields, address(x), address(weight), y, torch.get_num_threads()):
        raise MemoryError("no memory left for a convolution's filters")
