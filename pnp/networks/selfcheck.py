"""Check the gradient on a device's first use, and fall back if it is wrong there.

A wrong convolution raises no error: it only gives a worse picture. A check that passes leaves a
mark in the cache, so it runs once for each device, PyTorch, system and version of our code.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import hashlib
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor

from pnp.errors import notes, out_of_memory
from pnp.networks.architecture import Architecture
from pnp.networks.native.library import takes
from pnp.networks.unet import UNet
from pnp.networks.weights import build_network
from pnp.runtime.devices import device_name, without_tf32
from pnp.runtime.files import cache_folder

Residual = Callable[[Any, Tensor, float], tuple[Tensor, Callable[[Tensor], Tensor]]]
Backend = Literal["written", "autograd", "cpu"]

TOLERANCE = 1e-3

_SHAPES = (
    Architecture(3, (32, 32), (1, 1), "silu", normalised=True, equivariant=True),
    Architecture(1, (32,), (1,), "silu", normalised=True),
    Architecture(3, (32,), (1,), "elu"),
)
_SIGMA = 0.1


def gradient_error(residual: Residual, device: torch.device, network: UNet | None = None) -> float:
    """The largest relative error of ∇g by `residual` on the device, against autograd's in float64
    on the CPU, for this network or for a small one of each kind. NaN counts as infinite."""
    errors, generator = [], torch.Generator().manual_seed(0)
    with torch.inference_mode(False), torch.autocast("cpu", enabled=False), without_tf32():
        for own in [network] if network else [_small(shape, generator) for shape in _SHAPES]:
            shape = (1, own.architecture.channels, 9, 11)
            x = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
            with torch.enable_grad():
                wide, exact = x.double().requires_grad_(), copy.deepcopy(own).double()
                potential = (wide - exact(wide, _SIGMA)).square().sum() / 2
                expected = torch.autograd.grad(potential, wide)[0]
            with torch.no_grad(), _without_autocast(device):
                r, pullback = residual(copy.deepcopy(own).to(device), x.to(device), _SIGMA)
                errors.append((pullback(r).cpu() - expected).norm() / expected.norm())
    return torch.stack(errors).nan_to_num(torch.inf, torch.inf).max().item()


@functools.cache
def checked_backend(device: torch.device, written: Residual, autograd: Residual) -> Backend:
    """The fastest way to a right gradient for images on this device."""
    with contextlib.suppress(OSError, RuntimeError):  # there may be no home folder
        if _mark(device).exists():
            return "written"
    if (fault := _fault(written, device)) is None:
        with contextlib.suppress(OSError, RuntimeError):
            _mark(device).parent.mkdir(parents=True, exist_ok=True)
            _mark(device).touch()
        return "written"
    if device.type == "cpu" or _fault(autograd, device) is None:
        notes.warning(
            f"the prior's fast gradient {fault} on {device}, so autograd takes its place, which "
            "needs more time and memory; please report what `pnp doctor` prints"
        )
        return "autograd"
    notes.warning(
        f"the prior's gradient {fault} on {device}, so the CPU computes it; use --device cpu or "
        "another PyTorch, and please report what `pnp doctor` prints"
    )
    return "cpu"


def _fault(residual: Residual, device: torch.device) -> str | None:
    try:
        error = gradient_error(residual, device)
    except RuntimeError as raised:
        if out_of_memory(raised):
            raise
        return f"fails ({' '.join(str(raised).split())[:120]})"
    return None if error <= TOLERANCE else f"is off by {error:.1%}"


def _small(shape: Architecture, generator: torch.Generator) -> UNet:
    with torch.device("meta"):
        network = UNet(shape)
    tensors = {}
    for name, tensor in network.state_dict().items():
        values = torch.randn(tensor.shape, generator=generator, dtype=torch.float32, device="cpu")
        tensors[name] = values / tensor.shape[1:].numel() ** 0.5
    return build_network(shape, tensors)


def _without_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    available = torch.amp.is_autocast_available(device.type)
    return torch.autocast(device.type, enabled=False) if available else contextlib.nullcontext()


def _mark(device: torch.device) -> Path:
    sources = [*Path(__file__).parent.glob("*.py"), *Path(__file__).parent.glob("native/*.*")]
    native = takes(torch.empty(0, dtype=torch.float32, device=device))
    system = (platform.uname()[:5], platform.mac_ver()[0], torch.__version__)
    setting = repr((system, device_name(device), native)).encode()
    key = hashlib.sha256(b"".join([setting, *map(Path.read_bytes, sorted(sources))]))
    return cache_folder() / f"checked-{key.hexdigest()[:16]}"
