"""Writing OME-Zarr 0.4, at one resolution. Positions are numbered groups, as bioformats2raw's."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import zarr

from pnp.io.images.picture import NANOMETRES, Grid, positions_and_axes
from pnp.io.images.raster import Raster

_CHUNK = 1024


def write(folder: Path, raster: Raster) -> None:
    kept, (colours, height, width) = raster.metadata, raster.shape
    positions, stack = positions_and_axes(kept.stack, len(raster.pages))
    sizes = {axis: stack.get(axis, 1) * (colours if axis == "C" else 1) for axis in "TCZ"}
    sizes = {axis: size for axis, size in sizes.items() if size > 1} | {"Y": height, "X": width}
    root = zarr.open_group(folder, mode="w", zarr_format=2)
    if positions > 1:
        root.attrs["bioformats2raw.layout"] = 3
    numbers = iter(range(len(raster.pages)))
    for position in range(positions):
        group = root.create_group(str(position)) if positions > 1 else root
        grid = kept.grids[position * len(kept.grids) // positions] if kept.grids else {}
        group.attrs.update(_description(raster, sizes, grid))
        array = group.create_array(
            "0",
            shape=tuple(sizes.values()),
            dtype=raster.dtype,
            chunks=tuple(min(n, _CHUNK) if axis in "YX" else 1 for axis, n in sizes.items()),
            chunk_key_encoding={"name": "v2", "separator": "/"},
        )
        for index in np.ndindex(*stack.values()):
            page = np.concatenate(list(raster.strips(next(numbers))))
            for colour in range(colours):
                place = dict(zip(stack, index, strict=True))
                place["C"] = place.get("C", 0) * colours + colour
                array[tuple(place.get(axis, slice(None)) for axis in sizes)] = page[..., colour]


def _description(raster: Raster, sizes: dict[str, int], grid: Grid) -> dict[str, Any]:
    kept, zoom, axes, steps, origins = raster.metadata, raster.zoom, [], [], []
    sides = dict(zip("ZYX", kept.voxel or (), strict=False))
    top, left = zoom.corner or (0, 0)
    for axis in sizes:
        step, origin, unit = grid.get(axis, (1.0, 0.0, ""))
        if side := sides.get(axis):
            step, origin, unit = side / 1e3, origin * (NANOMETRES.get(unit, 0) / 1e3), "micrometer"
        cut, factor = {"Y": (top, zoom.down), "X": (left, zoom.across)}.get(axis, (0, 1))
        steps.append(step / factor)
        origins.append(origin + step * (cut + zoom.centred * (1 / factor - 1) / 2))
        kind = {"T": "time", "C": "channel"}.get(axis, "space")
        axes.append({"name": axis.lower(), "type": kind} | ({"unit": unit} if unit else {}))
    changes = [{"type": "scale", "scale": steps}, {"type": "translation", "translation": origins}]
    level = {"path": "0", "coordinateTransformations": changes[: 1 + any(origins)]}
    pyramid = {"version": "0.4", "axes": axes, "datasets": [level]}
    description: dict[str, Any] = {"multiscales": [pyramid], "software": kept.software}
    if len(kept.channel_names) == sizes.get("C", 1):
        low, high = raster.levels.black, raster.levels.white
        window = {"min": low, "start": low, "end": high, "max": high}
        shown = {"color": "FFFFFF", "window": window}
        description["omero"] = {"channels": [{"label": n} | shown for n in kept.channel_names]}
    return description
