"""From the series that a library finds in a file to a header and a picture."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from pnp.io.images.levels import find_levels
from pnp.io.images.picture import (
    Axes,
    Grid,
    Header,
    Metadata,
    Picture,
    Voxel,
    checked_header,
    chosen_series,
)
from pnp.io.source import Unusable

_COPIES = 3  # the library's array, the pages made of it, and the pieces that it decodes
_LIBRARY_BYTES = 80 * 10**6
_LISTED = 8


@dataclass(frozen=True)
class Series:
    """One array, not yet read. Its `sizes` are by axis, slowest first. Any axis but T, C, Z, Y, X
    and S, which holds colours, runs through positions. `sides` are the voxel's, in nanometres."""

    sizes: dict[str, int]
    dtype: Any
    sides: dict[str, float | None]
    load: Callable[[], Any]
    channel_names: tuple[str, ...] = ()
    grid: Grid = field(default_factory=dict)

    @property
    def voxel(self) -> Voxel | None:
        sides = (float(self.sides.get(axis) or 0) for axis in "ZYX")
        z, y, x = (float(f"{abs(side):.7g}") if math.isfinite(side) else 0.0 for side in sides)
        return (z or None, y or x, x) if x else None

    def pages(self) -> np.ndarray:
        """In the order of positions, T, C and Z."""
        order = np.argsort(["TCZYXS".find(axis) for axis in self.sizes], kind="stable")
        array = np.reshape(self.load(), tuple(self.sizes.values())).transpose(order)
        return array.reshape(-1, self.sizes["Y"], self.sizes["X"], self.sizes.get("S", 1))


@dataclass(frozen=True)
class Adapter:
    """Reads as the modules in `formats` do."""

    opener: Callable[[Path], AbstractContextManager[list[Series]]]

    def read_header(self, file: Path, choice: int | None) -> Header:
        with self._opened(file, choice) as series:
            return _header(series)

    def read(self, file: Path, choice: int | None) -> Picture:
        with self._opened(file, choice) as series:
            header = _header(series)
            samples = np.concatenate([part.pages() for part in series], dtype=header.dtype)
        metadata = Metadata(
            stack=header.stack,
            voxel=header.voxel,
            grids=tuple(part.grid for part in series),
            channel_names=series[0].channel_names,
            measured=True,
            unkept=("metadata, beyond its axes, voxel size and channel names,",),
        )
        return Picture(samples, None, find_levels(samples), metadata=metadata)

    @contextmanager
    def _opened(self, file: Path, choice: int | None) -> Iterator[list[Series]]:
        with self.opener(file) as found:
            if not (images := [part for part in found if {"Y", "X"} <= part.sizes.keys()]):
                raise Unusable("it holds no image with rows and columns")
            series = chosen_series(images, choice)
            if len({(*part.sizes.items(), part.dtype, part.voxel) for part in series}) > 1:
                shapes = (" ".join(f"{a}={n}" for a, n in part.sizes.items()) for part in series)
                listed = [f"{number} ({shape})" for number, shape in enumerate(shapes, 1)]
                raise Unusable(
                    f"its {len(series)} series differ; choose one with --series "
                    + ", ".join(listed[:_LISTED])
                )
            yield series


def _header(series: list[Series]) -> Header:
    sizes, dtype = series[0].sizes, np.dtype(series[0].dtype)
    if dtype.kind not in "uif":
        raise Unusable(f"its samples are {dtype.name}; export real numbers")
    others = math.prod(size for axis, size in sizes.items() if axis not in "TCZYXS")
    lengths = sizes | {"R": len(series) * others}
    stack: Axes = tuple((axis, lengths[axis]) for axis in "RTCZ" if lengths.get(axis, 1) != 1)
    shape = (math.prod(size for _, size in stack), sizes["Y"], sizes["X"], sizes.get("S", 1))
    peak = _COPIES * math.prod(shape) * dtype.itemsize + _LIBRARY_BYTES
    header = checked_header(shape, dtype, peak)
    return replace(header, axes=stack, stack=stack, voxel=series[0].voxel)
