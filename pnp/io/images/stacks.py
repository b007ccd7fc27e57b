"""Grey frames in their stored units, a few at a time. A TIFF is never held whole."""

from __future__ import annotations

import itertools
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pnp.errors import InputError
from pnp.io.images.catalogue import recognise
from pnp.io.images.formats import tiff_tags
from pnp.io.images.formats.logs import captured
from pnp.io.images.reader import read_header, read_image
from pnp.io.source import PathLike, Unusable, reading


class Stack:
    """`shape` is frames × H × W. The header is checked at once."""

    def __init__(self, path: PathLike) -> None:
        header = read_header(path)
        if header.channels != 1:
            raise InputError(
                f"{path}: it has {header.channels} channels; save the frames as a grey TIFF stack"
            )
        self.path, self.shape = path, (header.pages, header.height, header.width)

    def batches(self, size: int) -> Iterator[np.ndarray]:
        frames = self._frames()
        while batch := list(itertools.islice(frames, size)):
            yield np.stack(batch)

    def _frames(self) -> Iterator[np.ndarray]:
        with reading(self.path, "image") as file:
            found = recognise(file)
            if found is not None and found.name == "TIFF":
                with _quiet():
                    tiff = tiff_tags.opened(file)
                with tiff:
                    if parts := _plain_series(tiff):
                        for part in parts:
                            yield from self._series(part, file, tiff.byteorder)
                        return
        yield from read_image(self.path).samples[..., 0]

    def _series(self, part: Any, file: Path, byteorder: str) -> Iterator[np.ndarray]:
        area = self.shape[1] * self.shape[2]
        if part.dataoffset is None:
            for page in part.pages:
                if page is None:
                    raise Unusable("some of its pages are in other files; export it as one file")
                with _quiet():
                    pixels = page.asarray(maxworkers=1)
                yield from pixels.reshape(-1, *self.shape[1:])
            return
        dtype = part.dtype.newbyteorder(byteorder)  # ImageJ's large stacks list only one page
        with file.open("rb") as stream:
            stream.seek(part.dataoffset)
            for _ in range(part.size // area):
                if len(data := stream.read(area * dtype.itemsize)) < area * dtype.itemsize:
                    raise EOFError("it is shorter than its header says")
                yield np.frombuffer(data, dtype).reshape(self.shape[1:])


def _quiet() -> Any:
    return captured(logging.getLogger("tifffile"))


def _plain_series(tiff: Any) -> list[Any]:
    """The file's full-size series, or none if their samples are not as displayed."""
    with _quiet():
        parts = [p for p in tiff.series if not (p.keyframe.is_mask or p.keyframe.is_reduced)]
    for part in parts:
        if "C" in part.axes and len(part.axes) > 3:
            raise Unusable("its frames alternate between channels; save one channel as a stack")
        page = part.keyframe
        grey = page.photometric == tifffile.PHOTOMETRIC.MINISBLACK or tiff.is_imagej
        if not (grey and page.samplesperpixel == 1 and tiff_tags.orientation(page) == 1):
            return []
    return parts
