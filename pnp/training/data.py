"""A folder of images as a source of clean patches."""

from __future__ import annotations

import copy
import hashlib
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from pnp.errors import InputError, notes
from pnp.io.images import find_images, read_image
from pnp.operators.opponent import LUMA

_HELD_BACK = 16
_VALIDATION_SIDE = 128


@dataclass(frozen=True)
class _Page:
    samples: np.ndarray
    black: float
    white: float

    def crop(self, top: int, left: int, height: int, width: int, channels: int) -> np.ndarray:
        pixels = self.samples[top : top + height, left : left + width].astype(np.float32)
        pixels = (pixels - np.float32(self.black)) / np.float32(self.white - self.black)
        if pixels.shape[2] == 3 and channels == 1:
            pixels = (pixels * np.array(LUMA, np.float32)).sum(2, keepdims=True)
        return np.broadcast_to(pixels, (height, width, channels)).transpose(2, 0, 1)


class Patches:
    """The decoded images lie in a temporary file, so a folder may be larger than memory.

    One image in twenty, at most 16, is held back for validation. With `one_scale`, all images of
    a sample type share their full scale, so that equal noise in their own units stays equal.
    """

    def __init__(
        self, folder: Path, size: int, flag: str = "--patch", one_scale: bool = False
    ) -> None:
        pages = _decode(folder, size, flag)
        pages = _on_one_scale(pages) if one_scale else pages
        held = min(_HELD_BACK, max(1, len(pages) // 20))
        chosen = {len(pages) * index // held for index in range(held)}
        self._held = [pages[index] for index in sorted(chosen)]
        self._pages = [page for index, page in enumerate(pages) if index not in chosen]
        if not self._pages:
            notes.warning("with one image, validation uses the training image")
            self._pages = pages
        self._chances, self.size = _chances(self._pages), size
        self.depths = {page.samples.shape[2] for page in pages}
        self.channels = max(self.depths)
        marks = repr([(page.samples.shape, page.samples[0].tobytes()) for page in pages])
        self.fingerprint = hashlib.sha256(marks.encode()).hexdigest()[:16]

    def resized(self, size: int) -> Patches:
        """With patches of this size, or the largest that any image allows."""
        other, sides = copy.copy(self), [min(page.samples.shape[:2]) for page in self._pages]
        other.size = min(size, max(sides))
        other._pages = [p for p, side in zip(self._pages, sides, strict=True) if side >= other.size]
        other._chances = _chances(other._pages)
        return other

    def draw(self, count: int, channels: int, random: np.random.Generator) -> Tensor:
        """Patches from anywhere in the training images, each turned and flipped at random."""
        patches = []
        for index in random.choice(len(self._pages), count, p=self._chances):
            page = self._pages[index]
            top, left = random.integers(np.array(page.samples.shape[:2]) - self.size + 1)
            patch = page.crop(top, left, self.size, self.size, channels)
            patch = np.rot90(patch, int(random.integers(4)), (1, 2))
            patches.append(patch[..., ::-1] if random.integers(2) else patch)
        return torch.from_numpy(np.ascontiguousarray(np.stack(patches)))

    def held_back(self, channels: int, side: int = _VALIDATION_SIDE) -> list[Tensor]:
        """The middle of each validation image, as 1×C×H×W."""
        middles = []
        for page in self._held:
            rows, columns = page.samples.shape[:2]
            height, width = min(rows, side), min(columns, side)
            middle = page.crop(
                (rows - height) // 2, (columns - width) // 2, height, width, channels
            )
            middles.append(torch.from_numpy(middle.copy())[None])
        return middles


def _on_one_scale(pages: list[_Page]) -> list[_Page]:
    ends: dict[str, tuple[float, float]] = {}
    for page in pages:
        black, white = ends.get(kind := page.samples.dtype.name, (page.black, page.white))
        ends[kind] = min(black, page.black), max(white, page.white)
    return [_Page(page.samples, *ends[page.samples.dtype.name]) for page in pages]


def _chances(pages: list[_Page]) -> np.ndarray:
    areas = np.array([page.samples[..., 0].size for page in pages], np.float64)
    return areas / areas.sum()


def _decode(folder: Path, size: int, flag: str) -> list[_Page]:
    if not folder.is_dir():
        raise InputError(f"--data: {folder} is no folder")
    entries = []
    with tempfile.TemporaryFile() as store:
        for path in find_images(folder, recursive=True):
            try:
                picture = read_image(path)
                _check(path, picture.samples, size)
            except InputError as error:
                notes.warning("skipped %s", error)
                continue
            for samples in picture.samples:
                entries.append((store.tell(), samples.shape, samples.dtype, picture.levels))
                store.write(samples.tobytes() + bytes(-samples.nbytes % 8))
        if not entries:
            raise InputError(
                f"--data: {folder} holds no readable image of at least {size}×{size}; see {flag}"
            )
        store.flush()
        stored = np.memmap(store, mode="r")
    return [
        _Page(np.ndarray(shape, dtype, stored, offset), levels.black, levels.white)
        for offset, shape, dtype, levels in entries
    ]


def _check(path: Path, samples: np.ndarray, size: int) -> None:
    _, height, width, channels = samples.shape
    if min(height, width) < size:
        raise InputError(f"{path}: {width}×{height} is smaller than a patch of {size}×{size}")
    if channels not in (1, 3):
        raise InputError(f"{path}: it has {channels} channels, not 1 or 3")
    if samples.dtype.kind == "f" and not np.isfinite(samples).all():
        raise InputError(f"{path}: it holds NaN or infinity")
