"""Measure one configuration's memory in a fresh process, where no earlier peak can hide it."""

from __future__ import annotations

import contextlib
import dataclasses
import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from pnp.blocks.grid import partition
from pnp.denoiser import Denoiser
from pnp.errors import RunError
from pnp.experiments.baseline import best_seconds, their_denoiser
from pnp.experiments.cases import Case, resized
from pnp.experiments.common import sample_image
from pnp.networks.architecture import Architecture
from pnp.networks.cards import load_model
from pnp.networks.unet import UNet
from pnp.runtime.devices import choose_device, restoring
from pnp.runtime.memory import peak_bytes, used_bytes
from pnp.training.start import random_network

RANDOM_OFFICIAL = "gsdrunet-random"
_SIGMA = 0.05


def network_named(weights: str) -> UNet:
    if weights != RANDOM_OFFICIAL:
        return load_model(weights).network
    return random_network(Architecture(), seed=0)


@dataclass(frozen=True)
class Probe:
    """Deblurring a square image. With no sweeps, only the prior's gradient is measured."""

    weights: str
    side: int
    device: str
    blocks: int = 1
    halo: int | str = "exact"
    solver: str = "phila-v1"
    sweeps: int = 0
    deepinv: bool = False

    def run(self) -> dict[str, float]:
        """`prior_bytes`, the rise in memory for one gradient; `peak_bytes`; `seconds`, for one
        sweep or for deepinv's gradient; and `psnr`."""
        program = "import sys; sys.path.insert(0, sys.argv[1]); from pnp.experiments import probe"
        arguments = [str(Path(__file__).parents[2]), json.dumps(dataclasses.asdict(self))]
        command = [sys.executable, "-c", f"{program}; probe.main(sys.argv[2])", *arguments]
        child = subprocess.run(command, capture_output=True, text=True)
        if child.returncode:
            reason = child.stderr.strip().splitlines()[-1:] or ["killed; out of memory?"]
            raise RunError(f"measuring {self.side}² in {self.blocks} blocks failed: {reason[0]}")
        return json.loads(child.stdout.splitlines()[-1])

    def measure(self) -> dict[str, float]:
        device = choose_device(self.device)
        network = network_named(self.weights).to(device)
        denoiser = their_denoiser(network) if self.deepinv else Denoiser(network, halo=self.halo)
        x = resized(sample_image()[:, : network.architecture.channels], self.side).to(device)
        # A first call loads libraries. CUDA's first at each size also plans its convolutions.
        self._gradient(denoiser, x if x.is_cuda else x[..., :32, :32].contiguous())
        _forget_peak(device)
        before = used_bytes(device)
        self._gradient(denoiser, x)
        figures = {"prior_bytes": float(max(peak_bytes(device) - before, 0))}
        if self.sweeps and self.deepinv:
            figures["seconds"] = best_seconds(lambda: self._gradient(denoiser, x), device, 1)
        elif self.sweeps:
            options = {"solver": self.solver, "blocks": self.blocks, "weights": denoiser}
            case = Case.of(x, kernel="gaussian:1.6", noise=0.03, **options)
            result = case.run(max_sweeps=self.sweeps + 1, tol=0)
            seconds = (result.seconds - result.history[0]["seconds"]) / self.sweeps
            figures |= {"seconds": seconds, "psnr": case.psnr(result.x)}
        return figures | {"peak_bytes": peak_bytes(device)}

    def _gradient(self, denoiser: torch.nn.Module, x: Tensor) -> None:
        """What a solver asks of the prior at one time: all its tiles, or a central block."""
        if not isinstance(denoiser, Denoiser):
            denoiser.potential_grad(x.clone(), _SIGMA)  # type: ignore[operator]
        elif self.solver.startswith("phila") and self.blocks > 1 and x.shape[-1] == self.side:
            box = min(
                partition(x.shape, self.blocks),
                key=lambda b: abs(b.top + b.bottom - self.side) + abs(b.left + b.right - self.side),
            )
            denoiser.prior(_SIGMA, 1).restrict(x, box).gradient(box.of(x))
        else:
            denoiser.prior(_SIGMA, 1, self.blocks if x.shape[-1] == self.side else 1).gradient(x)


def _forget_peak(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    elif sys.platform == "linux":
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")


def main(settings: str) -> None:
    probe = Probe(**json.loads(settings))
    with contextlib.nullcontext() if probe.deepinv else restoring(limited_memory=True):
        print(json.dumps(probe.measure()))
