"""`pnp benchmark --files`: restore simulated files with no flags but a kernel, and count harm.

Each file draws its content, sample type, offset, noise, compression and blur at random. Its model
is right unless the kernel that is given differs from the one that blurred it.
"""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import tifffile
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from pnp.estimation.cameras import camera_grain
from pnp.experiments.cases import shake_kernel
from pnp.experiments.common import Table, sample_image
from pnp.optics import load_kernel
from pnp.restoration.files import restore_file
from pnp.restoration.jobs import Job
from pnp.restoration.options import Options
from pnp.restoration.restorer import Restorer
from pnp.runtime.devices import choose_device
from pnp.training.generated import KINDS

_PHOTOGRAPHS = ("astronaut", "coffee", "chelsea", "rocket", "camera", "brick", "coins", "moon")
_SIDE, _MARGIN = 80, 16
_STORES = {  # the file, its sample type, and the values of black and of white
    "png": ("in.png", np.uint8, 0, 255),
    "jpeg 90": ("in.jpg", np.uint8, 0, 255),
    "jpeg 50": ("in.jpg", np.uint8, 0, 255),
    "16 bits": ("in.tif", np.uint16, 5000, 55000),
    "16 bits, faint": ("in.tif", np.uint16, 2000, 2400),
    "float": ("in.tif", np.float32, -3e-4, 2e-3),
}
_NOISES = ("white", "camera", "photons", "hot pixels")
_KERNELS = ("none", "none", "right", "right", "rough", "too wide", "wrong")
_TOLERANCE = 0.1  # dB


class Trial(NamedTuple):
    content: str
    store: str
    noise: str
    kernel: str
    before: float
    after: float
    warned: bool

    @property
    def harmed(self) -> bool:
        return self.after < self.before - _TOLERANCE


def run(count: int, device: str, weights: str | None = None) -> list[Table]:
    trials = [trial(np.random.default_rng(index), device, weights) for index in range(count)]
    rows = []
    for kernel in dict.fromkeys(_KERNELS):
        if own := [one for one in trials if one.kernel == kernel]:
            gain = float(np.mean([one.after - one.before for one in own]))
            silent = sum(one.harmed and not one.warned for one in own)
            rows.append([kernel, len(own), gain, sum(one.warned for one in own), silent])
    columns = ["kernel", "files", "mean gain, dB", "warned", "worse in silence"]
    notable = [one for one in trials if one.harmed or (one.warned and one.kernel in _KERNELS[:4])]
    return [
        Table("safety", "Simulated files, restored with no flag but --kernel", columns, rows),
        Table(
            "notable",
            "Files that got worse, and right models with a warning",
            Trial._fields,
            notable,
        ),
    ]


def trial(random: Generator, device: str, weights: str | None = None) -> Trial:
    store, noise, kernel = (
        str(random.choice(list(names))) for names in (_STORES, _NOISES, _KERNELS)
    )
    content, scene = _scene(random)
    true, given = _kernels(kernel, random)
    inner = np.s_[:, _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]
    observed = _noisy(ndimage.convolve(scene, true[None])[inner], noise, random)
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, _STORES[store][0]), Path(folder, "out.tif")
        before = _write(source, observed, store)
        restorer = Restorer(Options(kernel=given, weights=weights), choose_device(device))
        report = restore_file(
            Job(source, target, None, None, False, False), restorer, lambda *_: None
        )
        after = tifffile.imread(target)
    first, last = (_psnr(image, scene[inner], store) for image in (before, after))
    return Trial(content, store, noise, kernel, first, last, bool(report["warnings"]))


def _scene(random: Generator) -> tuple[str, np.ndarray]:
    side, name = _SIDE + 2 * _MARGIN, str(random.choice([*_PHOTOGRAPHS, *_PHOTOGRAPHS, *KINDS]))
    if name in KINDS:
        scene = KINDS[name](side, random).clip(0, 1)
    else:
        whole = sample_image(name)[0].numpy()
        top, left = (random.integers(size - side) for size in whole.shape[1:])
        scene = whole[:, top : top + side, left : left + side]
    return name, scene if random.random() < 0.5 else scene.mean(0, keepdims=True)


def _kernels(kind: str, random: Generator) -> tuple[np.ndarray, np.ndarray | None]:
    """The one that blurs, and the one that is given."""
    if kind == "none":
        return np.ones((1, 1)), None
    shape, size = random.choice(["gaussian", "disk", "shake"]), random.uniform(1, 2)

    def made(factor: float) -> np.ndarray:
        if shape == "shake":
            return shake_kernel(7 * size * factor, seed=int(1000 * size))
        return load_kernel(f"{shape}:{size * factor * (2 if shape == 'disk' else 1)}")

    if kind == "rough":
        rough = made(1) * random.lognormal(0, 0.3, made(1).shape)
        return made(1), rough * (rough > 0.04 * rough.max())
    wrong = load_kernel(f"motion:{8 * size},{random.uniform(0, 180)}")
    return made(1), wrong if kind == "wrong" else made(1.25 if kind == "too wide" else 1)


def _noisy(image: np.ndarray, kind: str, random: Generator) -> np.ndarray:
    level = np.exp(random.uniform(np.log(0.006), np.log(0.05)))
    if kind == "photons":
        return random.poisson(image.clip(0) / level**2 / 2) * 2 * level**2
    if kind == "camera":
        return image + level / 2 * camera_grain(image.shape, random, varied=True)
    image = image + level * random.standard_normal(image.shape)
    return np.where(random.random(image.shape[1:]) < 0.001 * (kind == "hot pixels"), 1, image)


def _write(path: Path, image: np.ndarray, store: str) -> np.ndarray:
    """Write the file, and give its samples."""
    _, dtype, black, white = _STORES[store]
    values = (black + (white - black) * image).transpose(1, 2, 0).squeeze()
    if dtype != np.float32:
        values = values.round().clip(0, np.iinfo(dtype).max)  # type: ignore[type-var]
    if path.suffix == ".tif":
        tifffile.imwrite(path, values.astype(dtype))
        return values
    Image.fromarray(values.astype(dtype)).save(path, quality=int(store.partition(" ")[2] or 0))
    with Image.open(path) as saved:
        return np.asarray(saved)


def _psnr(samples: np.ndarray, clean: np.ndarray, store: str) -> float:
    black, white = _STORES[store][2:]
    image = (np.atleast_3d(samples).transpose(2, 0, 1).astype(float) - black) / (white - black)
    return float(-10 * np.log10(np.mean((image - clean) ** 2) + 1e-10))
