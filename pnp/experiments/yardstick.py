"""`pnp benchmark --files`: restore simulated files with only true flags, and count the harm.

Each file draws its picture, its blur, reduction or holes, and its noise at random. The noise is
the chain that trained the reader, but the photographs are scikit-image's, which it has not seen.
"""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from numpy.random import Generator
from PIL import Image

from pnp.experiments.specimens import SPECIMENS, simulate
from pnp.io.tables import Table
from pnp.restoration.files import restore_file
from pnp.restoration.jobs import Job
from pnp.restoration.options import FileOptions
from pnp.restoration.restorer import Restorer
from pnp.runtime.devices import choose_device
from pnp.training import scenes
from pnp.training.chain import between, degrade

_PHOTOGRAPHS = (
    "astronaut",
    "coffee",
    "chelsea",
    "rocket",
    "camera",
    "brick",
    "coins",
    "immunohistochemistry",
)
_SIDE, _MARGIN, _REDUCTION = 192, 8, 0.7
_TASKS = {"denoise": 0.52, "deblur": 0.3, "enlarge": 0.08, "inpaint": 0.06, "volume": 0.04}
_HARM, _UNCHANGED = 0.3, 40.0  # dB


class Sample(NamedTuple):
    """A file with its true `flags`. `clean` and the `plain` result, which is the input at that
    size, run from 0 to 1, and the file's samples from `black` to `white`."""

    task: str
    file: Path
    flags: dict[str, Any]
    clean: np.ndarray
    plain: np.ndarray
    black: float = 0.0
    white: float = 255.0


class Trial(NamedTuple):
    seed: int
    task: str
    before: float
    after: float
    warned: bool

    @property
    def harmed(self) -> bool:
        return self.after < (_UNCHANGED if self.task == "clean" else self.before - _HARM)


def run(count: int, device: str, weights: str | None = None, first: int = 0) -> list[Table]:
    photographs, trials = load_photographs(), []
    for seed in range(first, first + count):
        with tempfile.TemporaryDirectory() as folder:
            sample = draw(np.random.default_rng(seed), photographs, Path(folder))
            options = FileOptions(weights=weights, **sample.flags)
            job = Job(sample.file, Path(folder, "out.tif"), None, None, False, False)
            report = restore_file(job, Restorer(options, choose_device(device)), lambda *_: None)
            result = (tifffile.imread(job.target) - sample.black) / (sample.white - sample.black)
        before, after = (
            _psnr(x.reshape(sample.clean.shape), sample.clean) for x in (sample.plain, result)
        )
        trials.append(Trial(seed, sample.task, before, after, bool(report["warnings"])))
    return tables(trials)


def tables(trials: list[Trial]) -> list[Table]:
    def row(name: str, own: list[Trial]) -> list[object]:
        gains = [one.after - one.before for one in own if one.task != "clean"]
        harmed, warned = sum(one.harmed for one in own), sum(one.warned for one in own)
        return [name, len(own), float(np.mean(gains)) if gains else None, harmed, warned]

    rows = [row(task, [one for one in trials if one.task == task]) for task in (*_TASKS, "clean")]
    columns = ["task", "files", "mean gain, dB", "worse", "warned"]
    return [
        Table(
            "yardstick",
            "Simulated files, restored with only true flags",
            columns,
            [*rows, row("all", trials)],
        ),
        Table(
            "worse", "Files that got worse", Trial._fields, [one for one in trials if one.harmed]
        ),
    ]


def load_photographs() -> list[Image.Image]:
    """Reduced, so that they have no grain of their own."""
    import skimage.data

    whole = (Image.fromarray(getattr(skimage.data, name)()).convert("RGB") for name in _PHOTOGRAPHS)
    return [
        one.resize((int(_REDUCTION * one.width), int(_REDUCTION * one.height))) for one in whole
    ]


def draw(random: Generator, photographs: list[Image.Image], folder: Path) -> Sample:
    task = str(random.choice(list(_TASKS), p=list(_TASKS.values())))
    if task == "volume":
        return _volume(random, folder)
    scene, flags = scenes.draw_scene(_SIDE + 2 * _MARGIN, photographs, random), dict[str, Any]()
    seen = scene = scene if random.random() < 0.6 else scene.mean(2, keepdims=True)
    if task == "deblur":
        flags["kernel"] = scenes.blur_kernel(random)
        seen = scenes.blurred(scene, flags["kernel"])
    clean, seen = (x[_MARGIN:-_MARGIN, _MARGIN:-_MARGIN] for x in (scene, seen))
    if task == "enlarge":
        flags["scale"] = int(random.integers(2, 5))
        seen = _resized(seen, _SIDE // flags["scale"])
    pair = degrade(seen.clip(0, 1), random, edits=task in ("denoise", "inpaint"))
    noisy, clean = pair.noisy, clean if task in ("deblur", "enlarge") else pair.clean
    if task == "denoise" and np.array_equal(noisy, clean):
        task = "clean"
    if task == "inpaint":
        flags["mask"], flags["invert_mask"] = scenes.holes(_SIDE, random), False
        noisy = noisy * ~flags["mask"][..., None]
    sample = Sample(task, folder / "in.png", flags, clean, _resized(noisy, _SIDE))
    if pair.file is not None and task != "inpaint":
        (sample := sample._replace(file=folder / "in.jpg")).file.write_bytes(pair.file)
    elif pair.step == 1 / 255:
        Image.fromarray(np.round(255 * noisy).astype(np.uint8).squeeze()).save(sample.file)
    else:
        black = random.uniform(-2, 2) * (span := between(1e-3, 1e4, random))
        sample = sample._replace(file=folder / "in.tif", black=black, white=black + span)
        tifffile.imwrite(sample.file, np.float32(black + span * noisy.squeeze()))
    return sample


def _volume(random: Generator, folder: Path) -> Sample:
    kind, photons = str(random.choice(list(SPECIMENS))), between(30, 3000, random)
    specimen = simulate(kind, photons, (16, 48, 48), seed=int(random.integers(1000)))
    tifffile.imwrite(
        file := folder / "in.tif", specimen.observed.astype(np.float32), photometric="minisblack"
    )
    peak = float(specimen.truth.max())
    return Sample(
        "volume",
        file,
        {"kernel": specimen.psf},
        specimen.truth / peak,
        specimen.observed / peak,
        0,
        peak,
    )


def _resized(x: np.ndarray, side: int) -> np.ndarray:
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in x.transpose(2, 0, 1))
    return np.dstack([np.asarray(plane.resize((side, side))) for plane in planes])


def _psnr(x: np.ndarray, clean: np.ndarray) -> float:
    return float(-10 * np.log10(np.mean((x - clean) ** 2) + 1e-10))
