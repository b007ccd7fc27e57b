"""`pnp evaluate`: degrade a clean image, restore it by some method, and keep the scores."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import json
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from pnp.errors import each_warning_once, muted
from pnp.execution.stack import Stack
from pnp.experiments.common import hardware
from pnp.io.images.levels import Levels
from pnp.model.optics import enlarged
from pnp.restoration.arrays import degrade, restore
from pnp.restoration.jobs import side_inputs
from pnp.restoration.options import DegradeOptions, Options
from pnp.restoration.reports import write_report
from pnp.runtime.devices import choose_device
from pnp.runtime.files import bundled
from pnp.solving.quality import lpips, scores
from pnp.version import __version__

Keywords = Mapping[str, Any]
Run = dict[str, Any]
"""A restoration's report, with `sweeps`, `total_seconds` and perhaps `lpips`."""

_PARTS = {
    "noise": ("noise", "noise_model", "gain", "offset", "read_noise"),
    "kernel": ("kernel_step", "kernel_as_is"),
}


@dataclass(frozen=True)
class Evaluation:
    """A method is told the degradation, but for its `estimated` noise or kernel. Runs are kept in
    the folder `store`, and are taken from there if we may `resume`."""

    store: Path | None = None
    resume: bool = True
    estimated: Collection[str] = ()
    perceptual: bool = False

    def keywords(self, degradation: Keywords, method: Keywords) -> dict[str, Any]:
        """Those that `restore` gets."""
        hidden = {"seed", "depth"}.union(*(_PARTS[part] for part in self.estimated))
        told = {name: value for name, value in degradation.items() if name not in hidden}
        blind = {"kernel": "auto"} if "kernel" in self.estimated else {}
        return {**told, **blind, **method, "depth": "float"}

    def run(
        self, clean: Tensor, degradation: Keywords, method: Keywords, levels: Levels | None = None
    ) -> Run:
        """Of a 1×C×H×W image, with the keywords of `degrade` and those that `restore` adds. Its
        `levels` hold throughout, since a noisy image would mislead a guess."""
        scale = DegradeOptions(**degradation).scale
        height, width = enlarged(tuple(int(side / scale) or 1 for side in clean.shape[-2:]), scale)
        truth = _stack(clean[..., :height, :width], levels)
        if self.store is None:
            return self._measure(truth, degradation, method)
        path = self.store / f"{self._mark(truth, degradation, method)}.json"
        if self.resume:
            with contextlib.suppress(FileNotFoundError, ValueError):  # a damaged one is done again
                return json.loads(path.read_bytes())
        write_report(path, run := self._measure(truth, degradation, method))
        return run

    def _measure(self, truth: Any, degradation: Keywords, method: Keywords) -> Run:
        with each_warning_once():
            data, levels = degrade(truth, **degradation), truth.levels
            if data.dtype != truth.pages.dtype and not data.is_floating_point():
                levels = Levels(0, torch.iinfo(data.dtype).max)
            observed = _stack(data, levels)
            reference, began = observed.like_input([truth.unit(0)], "float"), time.perf_counter()
            result = restore(observed, reference=reference, **self.keywords(degradation, method))
            run = {"total_seconds": time.perf_counter() - began, "sweeps": len(result.history)}
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        pair = _stack(result.image, levels).unit(0), truth.unit(0)
        perceptual = {"lpips": lpips(*pair)} if self.perceptual else {}
        return {**result.report, **run, **scores(*pair), **perceptual}

    def _mark(self, truth: Stack, degradation: Keywords, method: Keywords) -> str:
        """Differs whenever the pixels, an option, a named file, a model or the machine does."""
        damage, clean = DegradeOptions(**degradation), truth.pages
        options = Options(**self.keywords(degradation, method))
        files = [
            Path(name).expanduser() for o in (damage, options) for name in side_inputs(o, None)
        ]
        files += sorted([*bundled("weights").iterdir(), *bundled("models").iterdir()])
        digests = [_digest(path, path.stat().st_mtime_ns) for path in files if path.is_file()]
        machine = __version__, hardware(choose_device(options.device))
        facts = damage, options, self.perceptual, digests, machine, clean.shape, clean.dtype
        marks = repr((facts, truth.levels)).encode() + clean.cpu().numpy().tobytes()
        return hashlib.sha256(marks).hexdigest()[:24]


def _stack(image: Tensor, levels: Levels | None) -> Any:
    with muted():
        stack = Stack(image)
    stack.levels = levels or stack.levels
    return stack


@functools.cache
def _digest(path: Path, modified: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
