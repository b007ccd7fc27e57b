"""The errors, other than white noise, that real files and solvers leave in an image.

Each comes with the σ at which the prior is to remove it. For noise that is the square root of its
spectrum's peak, so white noise is the strongest that a given σ stands for.
"""

from __future__ import annotations

import io

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from pnp.io.images.formats.jpeg import block_noise
from pnp.likelihoods.sensor import camera_grain
from pnp.operators.opponent import OPPONENT

_LEVEL_ERROR = 0.12  # an estimate of σ is off by about this share


def add_artefacts(clean: np.ndarray, sigma: float, random: Generator) -> tuple[np.ndarray, float]:
    """The C×H×W patch with artefacts of any kind, and their σ."""
    kind = random.random()
    if kind < 0.3:
        return _jpeg(clean, random)
    if kind < 0.65:
        return _camera(clean, sigma, random)
    noise = (grain if kind < 0.9 else _ringing)(clean.shape, random)
    return clean + sigma * random.lognormal(0, _LEVEL_ERROR) * noise, sigma


def _filtered(response: np.ndarray, shape: tuple[int, ...], random: Generator) -> np.ndarray:
    """Noise with this spectrum in its brightness and its colour differences."""
    noise = np.fft.irfft2(np.fft.rfft2(random.standard_normal(shape)) * response, shape[1:])
    return np.tensordot(OPPONENT.T, noise, 1) if shape[0] == 3 else noise


def _frequencies(shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    return 2 * np.pi * np.fft.fftfreq(shape[1])[:, None], 2 * np.pi * np.fft.rfftfreq(shape[2])


def grain(shape: tuple[int, ...], random: Generator) -> np.ndarray:
    """Demosaicing and a camera's own denoising spread noise, and its colour most of all."""
    rows, columns = _frequencies(shape)
    widths = random.uniform(0.2, 1.1) + random.uniform(0, 1.8) * np.array([0, 1, 1])[: shape[0]]
    levels = np.array([1, *random.uniform(0.25, 1.3) * random.uniform(0.7, 1.2, 2)])[: shape[0]]
    order = random.choice([1, 2, 8])  # from heavy tails to nearly Gaussian
    spread = (rows**2 + columns**2) * widths[:, None, None] ** 2
    response = (levels / levels.max())[:, None, None] * (1 + spread / (2 * order)) ** -order
    return _filtered(response, shape, random)


def _camera(clean: np.ndarray, sigma: float, random: Generator) -> tuple[np.ndarray, float]:
    """A sensor's noise as the camera leaves it, often in a JPEG of high quality."""
    noise = camera_grain(clean.shape, random, varied=True) * sigma / 2
    if random.random() < 0.6:
        noise = unevenly_smoothed(noise, clean, random)
    planes = np.tensordot(OPPONENT, noise, 1) if len(noise) == 3 else noise
    radius = np.hypot(*_frequencies(clean.shape))
    power = np.abs(np.fft.rfft2(planes, norm="ortho")[:, (radius > 0.15) & (radius < 0.8)]) ** 2
    level = np.sqrt(max(power[0].mean(), (power[0].mean() + power[-1].mean()) / 2))
    noisy = clean + noise * sigma * random.lognormal(0, _LEVEL_ERROR) / max(level, 1e-9)
    if random.random() < 0.5:
        return noisy, sigma
    noisy, blocks = _jpeg(noisy, random, (80, 98))
    return noisy, max(sigma, blocks)


def unevenly_smoothed(noise: np.ndarray, clean: np.ndarray, random: Generator) -> np.ndarray:
    """A camera's own denoising takes more of the noise where the picture is plain."""
    detail = ndimage.gaussian_gradient_magnitude(clean.mean(0), 1.5)
    detail = ndimage.uniform_filter(detail, 5) / (noise.std() * random.uniform(0.1, 0.5) + 1e-9)
    smooth = ndimage.gaussian_filter(noise, random.uniform(0.6, 1.5), axes=(1, 2))
    return noise + (random.uniform(0.6, 1) * smooth - noise) * random.uniform(0.3, 1) / (
        1 + detail**2
    )


def _ringing(shape: tuple[int, ...], random: Generator) -> np.ndarray:
    """Noise as a Wiener filter for straight motion leaves it: in stripes."""
    (rows, columns), angle = _frequencies(shape), random.uniform(0, np.pi)
    along = (rows * np.cos(angle) + columns * np.sin(angle)) / (2 * np.pi)
    blur = np.sinc(random.uniform(3, 20) * along) * np.exp(-(rows**2 + columns**2) / 8)
    gain = np.abs(blur) / (blur**2 + random.uniform(0.002, 0.03))
    return _filtered(gain / gain.max() * random.uniform(1, 1.5), shape, random)


def _jpeg(
    clean: np.ndarray, random: Generator, qualities: tuple[int, int] = (7, 85)
) -> tuple[np.ndarray, float]:
    """The blocks begin anywhere."""
    top, left = random.integers(16, size=2)
    padded = np.pad(clean, ((0, 0), (top, 0), (left, 0)), "reflect").transpose(1, 2, 0)
    image = Image.fromarray(np.round(255 * padded.clip(0, 1)).astype(np.uint8).squeeze())
    quality = round(float(np.exp(random.uniform(*np.log(qualities)))))
    image.save(
        file := io.BytesIO(), "JPEG", quality=quality, subsampling=2 * (random.random() < 0.8)
    )
    with Image.open(file) as saved:
        steps = np.reshape(saved.quantization[0], (8, 8))  # type: ignore[attr-defined]
        decoded = np.atleast_3d(np.asarray(saved))[top:, left:].transpose(2, 0, 1) / 255
    return decoded, block_noise(steps, len(clean))
