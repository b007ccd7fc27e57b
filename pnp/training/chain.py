"""One random chain of all that happens to a picture between the light and the file.

It trains the noise reader and the priors that follow it, and makes the benchmark's files. When a
kind of real file goes wrong, widen this chain or `scenes.py`. Images are H×W×(1 or 3).
"""

from __future__ import annotations

import io
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from pnp.io.images.formats.jpeg import block_noise
from pnp.training.generated import generate

_CLEAN_SHARE = 0.25
_BAYER = np.array([[[1, 0, 0], [0, 1, 0]], [[0, 1, 0], [0, 0, 1]]], np.float32)


@dataclass(frozen=True)
class Pair:
    """What a restoration should give, and what it is given. `step` lies between the values that
    occur, or is 0. If the last thing done was to save a JPEG, it is the `file`, and `blocks` is
    the level that its tables tell."""

    clean: np.ndarray
    noisy: np.ndarray
    step: float = 0.0
    blocks: float = 0.0
    file: bytes | None = None


def degrade(scene: np.ndarray, random: Generator, edits: bool = True) -> Pair:
    """Noise from a sensor or a film, then edits and lossy saves in any order, then rounding.
    Without `edits`, nothing changes the clean picture."""
    scene = scene.astype(np.float32)
    if random.random() < _CLEAN_SHARE:
        posterised = 1 / random.integers(2, 16)
        step = random.choice([1 / 255, _fine_step(random), posterised], p=[0.7, 0.22, 0.08])
        return Pair(_rounded(scene, step), _rounded(scene, step), step)
    sources = (_camera, _photons, _grain, _white, None)
    shares = (0.4, 0.05, 0.15, 0.15, 0.25) if scene.shape[2] == 3 else (0.1, 0.33, 0.15, 0.18, 0.24)
    source = sources[random.choice(len(sources), p=shares)]
    if edits and source in (_camera, _photons) and random.random() < 0.6:
        scene = smooth(scene, random.uniform(0.5, 1.3))  # no lens is as sharp as a reduction
    if edits and source is _photons and random.random() < 0.3:  # no light, and next to no noise
        scene = scene * np.float32(bodies(scene.shape[:2], random)[..., None])
    pair = Pair(scene, scene) if source is None else source(scene, random)
    if edits and source is _photons and not pair.step:
        gain, black = between(0.2, 1.5, random), random.uniform(0, 0.03)
        pair = Pair(black + gain * pair.clean, black + gain * pair.noisy)
    if source is not None and random.random() < 0.17:
        pair = _striped(pair, random)
    measured = source in (_photons, _white) and random.random() < 0.8
    history = [(_saved, 0.07), *edits * [(_resized, 0.12), (_sharpened, 0.1), (_captioned, 0.06)]]
    steps = [edit for edit, share in history if random.random() < share * (1 - 0.8 * measured)]
    saves = source is None or (not measured and random.random() < 0.4)
    steps = [steps[index] for index in random.permutation(len(steps))]
    steps.insert(len(steps) if random.random() < 0.85 else 0, _saved) if saves else None
    for edit in steps:
        pair = edit(pair, random, source is None)
    if pair.file is not None:  # some are then cropped, or saved again without loss
        return pair if random.random() < 0.55 else replace(pair, blocks=0.0, file=None)
    if _saved not in steps and (pair.step or random.random() < (0.65 if measured else 0.25)):
        step = pair.step or _fine_step(random)
        return Pair(pair.clean, _rounded(pair.noisy, step), step)
    return Pair(pair.clean.clip(0, 1), _rounded(pair.noisy.clip(0, 1), 1 / 255), 1 / 255)


def _fine_step(random: Generator) -> float:
    """Of 9 to 16 bits, or 0 for floats."""
    return between(2**-16, 2**-9, random) * (random.random() < 0.6)


def _rounded(x: np.ndarray, step: float) -> np.ndarray:
    return np.round(x / step) * step if step else x


def between(low: float, high: float, random: Generator) -> float:
    """Uniform in the logarithm."""
    return float(low * (high / low) ** random.random())


def smooth(x: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    return ndimage.gaussian_filter(x, width, truncate=3, axes=(0, 1))


def bodies(shape: tuple[int, ...], random: Generator) -> np.ndarray:
    """1 inside some rounded shapes, and 0 between them."""
    field = smooth(random.standard_normal(shape), between(3, 14, random))
    return smooth(1.0 * (field > random.uniform(-1.5, 1) * field.std()), between(0.5, 3, random))


def _normal(shape: tuple[int, ...], random: Generator) -> np.ndarray:
    return random.standard_normal(shape, np.float32)


def _white(x: np.ndarray, random: Generator) -> Pair:
    """It may be faint beside the picture's contrast, as in 16 bits, or differ from side to side."""
    level: float | np.ndarray = (
        between(0.004, 0.25, random) if random.random() < 0.75 else between(3e-4, 0.01, random)
    )
    if random.random() < 0.15:
        level = level * np.linspace(between(0.1, 1, random), 1, len(x))[:, None, None]
    return Pair(x, x + level * _normal(x.shape, random))


def _photons(x: np.ndarray, random: Generator) -> Pair:
    """Counted, or multiplied unevenly as by a photomultiplier, whose signal trails along a row.
    An intensifier, or a camera's own processing, spreads it both ways."""
    peak = between(0.2, 30000, random) if random.random() < 0.55 else between(2, 200, random)
    counts = random.poisson(peak * x.clip(0)).astype(np.float32)
    if (kind := random.random()) < (0.5 if peak < 5 else 0.3):
        return Pair(x, counts / peak, 1 / peak)
    if kind < 0.65:
        shape = between(1, 8, random)
        counts = random.gamma(shape * counts) / shape
    noise = counts - peak * x + between(0.02, 3, random) * _normal(x.shape, random)
    if (kind := random.random()) < 0.5:
        width = random.uniform(0.3, 1)
        noise = smooth(noise, np.array([width * (kind < 0.3), width]))
    return Pair(x, x + noise / peak)


def _grain(x: np.ndarray, random: Generator) -> Pair:
    """Film, and any other noise that neighbours and colours share."""

    def layer(channels: int, coarsest: float) -> np.ndarray:
        field = smooth(_normal((*x.shape[:2], channels), random), between(0.3, coarsest, random))
        return field / field.std()

    noise = layer(1, 1.5) + between(0.05, 5, random) * layer(x.shape[2], 3) * (
        random.random() < 0.8
    )
    tone = x.mean(2, keepdims=True).clip(0, 1)
    strength = (0.05 + (tone if random.random() < 0.6 else 1 - tone)) ** random.uniform(0, 0.5)
    return Pair(x, x + between(0.005, 0.13, random) / noise.std() * strength * noise)


def _camera(x: np.ndarray, random: Generator) -> Pair:
    """A Bayer sensor, white balance, demosaicing, a colour matrix, the camera's own denoising and
    sharpening, and a tone curve."""
    light, shot = x.clip(0) ** 2.2 * np.ones(3, np.float32), between(3e-5, 2e-2, random)
    balance = np.array([random.uniform(1.2, 2.6), 1, random.uniform(1.2, 2.6)], np.float32)
    spread = np.sqrt(shot * light * balance + (shot * between(0.15, 3, random) * balance) ** 2)
    noise = _demosaiced(spread * _normal((*x.shape[:2], 1), random), random)
    luma = noise.mean(2, keepdims=True)
    colour = (noise - luma) * random.uniform(0.8, 2)
    if random.random() < 0.55:
        colour = smooth(colour, between(0.7, 5, random))
        detail = smooth(ndimage.gaussian_gradient_magnitude(light.mean(2), 1.2), 1.5)[..., None]
        plain = random.random() / (1 + (detail / (between(0.1, 2, random) * luma.std())) ** 2)
        luma = smooth(luma, random.uniform(0, 1))
        luma += plain * (smooth(luma, 1.3) - luma)
        luma += random.uniform(0, 1.5) * (luma - smooth(luma, 1.5))

    def encoded(v: np.ndarray) -> np.ndarray:
        return np.minimum(12.92 * v, 1.055 * np.maximum(v, 0.0031) ** (1 / 2.4) - 0.055)

    change = encoded(light + luma + colour) - encoded(light)
    return Pair(x, x + (change if x.shape[2] == 3 else change.mean(2, keepdims=True)))


def _demosaiced(x: np.ndarray, random: Generator) -> np.ndarray:
    """Green is interpolated, with some of the other colours' detail, and then the differences."""
    sites = np.tile(_BAYER, (len(x) // 2 + 1, x.shape[1] // 2 + 1, 1))[: len(x), : x.shape[1]]
    raw, cross = (x * sites).sum(2), np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / 4
    far = np.kron(cross, [[1, 0], [0, 0]])[:5, :5]
    guess = ndimage.convolve(raw, cross, mode="mirror")
    guess += random.uniform(0, 1) * (raw - ndimage.convolve(raw, far, mode="mirror"))
    green = np.where(sites[..., 1], raw, guess)[..., None]
    guide = green * min(random.uniform(0, 3), 1)
    planes = (raw[..., None] - guide) * sites
    for axis in (0, 1):
        planes = ndimage.convolve1d(planes, [0.5, 1, 0.5], axis, mode="mirror")
    return np.where([False, True, False], green, planes + guide)


def _striped(pair: Pair, random: Generator) -> Pair:
    """Each row has an offset of its own, or shares one with its neighbours."""
    offsets = smooth(_normal((len(pair.noisy), 1, 1), random), random.choice([0, 0, 1]))
    level = min(between(0.25, 2.5, random) * (pair.noisy - pair.clean).std(), 0.05)
    return Pair(pair.clean, pair.noisy + level / offsets.std() * offsets)


def _resized(pair: Pair, random: Generator, quiet: bool) -> Pair:
    """The size stays: an enlarged picture is cropped, and a reduced one mirrored."""
    (height, width, _), factor = pair.clean.shape, between(0.6, 2.2, random)
    size, method = (round(factor * width), round(factor * height)), random.choice([1, 2, 3])

    def resize(x: np.ndarray) -> np.ndarray:
        planes = [Image.fromarray(np.float32(p)).resize(size, method) for p in x.transpose(2, 0, 1)]
        x = np.dstack(list(map(np.asarray, planes)))[:height, :width]
        return np.pad(x, ((0, height - len(x)), (0, width - x.shape[1]), (0, 0)), "symmetric")

    return Pair(resize(pair.clean), resize(pair.noisy))


def _sharpened(pair: Pair, random: Generator, quiet: bool) -> Pair:
    amount, width = random.uniform(0.3, 1.5), random.uniform(0.6, 2)
    return Pair(*(x + amount * (x - smooth(x, width)) for x in (pair.clean, pair.noisy)))


def _captioned(pair: Pair, random: Generator, quiet: bool) -> Pair:
    """Print, a bar or some dots are put on afterwards, and have no noise."""
    (height, width, _), kind = pair.clean.shape, random.random()
    band = abs(np.arange(height) - random.integers(height))[:, None] < random.integers(5, 30)
    if kind < 0.4:
        ink = generate(max(height, width), 1, random, "text")[0, :height, :width]
        cover = band * abs(ink - np.median(ink)) / (np.ptp(ink) + 1e-6)
    else:
        cover = band if kind < 0.7 else random.random((height, width)) < between(3e-4, 5e-3, random)
    tone = random.choice([0, 1, random.random()])
    return Pair(*(x + cover[..., None] * (tone - x) for x in (pair.clean, pair.noisy)))


def _saved(pair: Pair, random: Generator, quiet: bool) -> Pair:
    """As JPEG or WebP. A picture with no other noise is more often saved roughly."""
    image = Image.fromarray(np.round(255 * pair.noisy.clip(0, 1)).astype(np.uint8).squeeze())
    rough = quiet and random.random() < 0.6
    quality = round(between(7, 80, random) if rough else 101 - between(2, 60, random))
    kind = "JPEG" if random.random() < 0.88 else "WEBP"
    image.save(
        file := io.BytesIO(),
        kind,
        quality=quality,
        subsampling=int(random.choice([0, 1, 2, 2])),
        method=0,
    )
    with Image.open(file) as saved:
        noisy, tables = (
            np.atleast_3d(np.asarray(saved.convert(image.mode))) / np.float32(255),
            getattr(saved, "quantization", None),
        )
    if tables is None:
        return Pair(pair.clean.clip(0, 1), noisy, 1 / 255)
    blocks = block_noise(np.reshape(tables[0], (8, 8)), noisy.shape[2])
    return Pair(pair.clean.clip(0, 1), noisy, 1 / 255, blocks, file.getvalue())
