"""Simulated specimens and skies, whose truth is known. Lengths are in nanometres."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from pnp.optics import Imaging, load_psf

VOXEL = (250.0, 100.0, 100.0)
_BEYOND = (4, 12, 12)  # voxels of specimen outside the stack, whose light reaches into it


@dataclass(frozen=True)
class Specimen:
    """`observed` is in photons, and `truth` is what an exact deconvolution would give."""

    truth: np.ndarray
    observed: np.ndarray
    psf: np.ndarray

    def psnr(self, estimate: np.ndarray) -> float:
        return float(10 * np.log10(self.truth.max() ** 2 / np.mean((estimate - self.truth) ** 2)))


def filaments(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Gently bending threads of unequal brightness, most of them nearly level."""
    volume, extent = np.zeros(shape), np.multiply(shape, VOXEL)
    for _ in range(max(int(extent.prod() / 2e10), 3)):
        turns = random.normal(0, 0.03, (300, 3)).cumsum(0) + random.normal(0, 1, 3)
        steps = turns * (0.3, 1, 1)
        path = (40 * steps / np.linalg.norm(steps, axis=1, keepdims=True)).cumsum(0)
        places = np.rint((path - path[150] + random.random(3) * extent) / VOXEL).astype(int)
        inside = ((places >= 0) & (places < shape)).all(1)
        np.add.at(volume, tuple(places[inside].T), random.uniform(0.4, 1))
    return np.asarray(ndimage.gaussian_filter(volume, (0.6, 0.9, 0.9)))


def nuclei(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Ellipsoids with a mottled inside."""
    volume, extent = np.zeros(shape), np.multiply(shape, VOXEL)
    places = np.moveaxis(np.indices(shape), 0, -1) * VOXEL
    for _ in range(max(int(extent.prod() / 4e10), 2)):
        centre, radii = random.uniform(0.1, 0.9, 3) * extent, random.uniform(900, 1600, 3)
        volume[(((places - centre) / radii) ** 2).sum(-1) < 1] = random.uniform(0.5, 1)
    mottle = ndimage.gaussian_filter(random.normal(size=shape), (1, 2.5, 2.5))
    return np.asarray(ndimage.gaussian_filter(volume * np.exp(0.2 * mottle / mottle.std()), 0.5))


SPECIMENS = {"filaments": filaments, "nuclei": nuclei}


def simulate(
    name: str,
    photons: float,
    shape: tuple[int, int, int] = (32, 96, 96),
    optics: str = "widefield:1.2,520",
    seed: int = 0,
) -> Specimen:
    """A stack from within a larger specimen, with `photons` at its brightest and 2% background."""
    random = np.random.default_rng(seed)
    psf = load_psf(optics, Imaging(shape, voxel=VOXEL, index=1.333)).taps[0]
    cuts = [max(side // 2 - size // 2, 0) for side, size in zip(psf.shape, shape, strict=True)]
    psf = psf[tuple(slice(cut, -cut or None) for cut in cuts)]  # the stack's size, as if measured
    psf = psf / psf.sum()
    scene = SPECIMENS[name](tuple(np.add(shape, np.multiply(2, _BEYOND))), random)
    stack = tuple(slice(margin, -margin) for margin in _BEYOND)
    light = signal.fftconvolve(scene, psf, "same")[stack].clip(0)
    gain, background = 0.98 * photons / light.max(), 0.02 * photons
    observed = random.poisson(gain * light + background).astype(np.float32)
    return Specimen(gain * scene[stack] + background, observed, psf)


@dataclass(frozen=True)
class StarField:
    """A frame in photons, its sky, and each star's row, column and flux."""

    observed: np.ndarray
    sky: np.ndarray
    places: np.ndarray
    fluxes: np.ndarray
    kernel: str

    def photometry(self, image: np.ndarray, radius: int = 5) -> np.ndarray:
        """The light above the sky in a square round each star."""
        side = 2 * radius + 2
        corners, light = self.places.astype(int) - radius, image - self.sky
        return np.array([light[y : y + side, x : x + side].sum() for y, x in corners])


def star_field(peaks: np.ndarray, sky: float = 1000, seed: int = 0) -> StarField:
    """Stars some 18 pixels apart on a sloping sky. Their `peaks` are in deviations of its noise."""
    random, count, std = np.random.default_rng(seed), int(np.ceil(len(peaks) ** 0.5)), 1.5
    cells = np.column_stack(np.divmod(random.permutation(len(peaks)), count))
    places = 12 + 18 * cells + random.uniform(-2, 2, cells.shape)
    fluxes, pixels = peaks * sky**0.5 * 2 * np.pi * std**2, np.arange(18 * count + 8)
    down, across = np.exp(-((pixels - places.T[..., None]) ** 2) / (2 * std**2))
    stars = (down.T * fluxes) @ across / (2 * np.pi * std**2)
    slope = sky * np.linspace(0.95, 1.05, len(pixels)) + np.zeros_like(stars)
    observed = random.poisson(slope + stars).astype(np.float32)
    return StarField(observed, slope, places, fluxes, f"gaussian:{std}")
