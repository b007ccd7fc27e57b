"""Describe this installation and check it on your device. Paste the output into a bug report."""

from __future__ import annotations

import argparse
import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pnp
from pnp.errors import RunError

if TYPE_CHECKING:
    import torch

_PACKAGES = ("numpy", "scipy", "pillow", "tifffile", "imagecodecs", "pi-heif", "pywavelets")
_VARIABLES = ("PNP_", "PYTORCH_", "CUDA_VISIBLE_DEVICES", "OMP_NUM_THREADS")
_AGREEMENT = 0.004  # of full scale, as a root mean square: one level of 255
_ROUNDING = 0.03


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--device", default="auto", metavar="NAME", help="auto, cpu, cuda, cuda:N or mps"
    )


def run(arguments: argparse.Namespace) -> int:
    _line("pnp-restore", pnp.__version__)
    _line("system", f"{platform.platform()}, Python {platform.python_version()}")
    _line("packages", ", ".join(map(_version, _PACKAGES)))
    variables = [f"{k}={v}" for k, v in sorted(os.environ.items()) if k.startswith(_VARIABLES)]
    _line("variables", " ".join(variables) or "none")

    from pnp.runtime.devices import choose_device

    device, failed = choose_device(arguments.device), []
    parts: dict[str, Callable[[torch.device], str]] = {
        "device": _device,
        "compiler": _compiler,
        "cache": _cache,
        "weights": _weights,
        "gradient": _gradient,
        "precision": _precision,
        "restoration": _restoration,
        "speed": _speed,
    }
    for name, part in parts.items():
        try:
            _line(name, part(device))
        except Exception as error:  # whatever goes wrong, the other parts still say something
            kind = "" if isinstance(error, RunError) else f"{type(error).__name__}: "
            _line(name, f"FAILED: {kind}{' '.join(str(error).split())[:300]}")
            failed.append(name)
    if failed:
        raise RunError(f"these checks failed: {', '.join(failed)}")
    return 0


def _line(name: str, text: str) -> None:
    """The home folder's name is often the user's own, which a public report should not hold."""
    home = re.escape(os.path.expanduser("~"))
    text = re.sub(rf"(?<![\w/]){home}(?=[/\\])", "~", text)
    print(f"{name:<12} {text}", flush=True)


def _version(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"


def _device(device: torch.device) -> str:
    import torch

    from pnp.runtime.devices import device_name
    from pnp.runtime.memory import spare_bytes

    text = f"{device}: {device_name(device)}, {spare_bytes(device) / 1e9:.1f} GB to spare"
    text += f"; torch {torch.__version__}"
    if device.type == "cuda":
        toolkit = f"ROCm {torch.version.hip}" if torch.version.hip else f"CUDA {torch.version.cuda}"
        text += f", {toolkit}, cuDNN {torch.backends.cudnn.version()}"
    return f"{text}; CPU threads: {torch.get_num_threads()}"


def _compiler(device: torch.device) -> str:
    from pnp.networks.native.library import summary

    return summary()


def _cache(device: torch.device) -> str:
    from pnp.runtime.files import cache_folder

    folder = cache_folder().absolute()
    nearest = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    writable = nearest.is_dir() and os.access(nearest, os.W_OK)
    return str(folder) + ("" if writable else ", which cannot be written; set PNP_CACHE")


def _weights(device: torch.device) -> str:
    from pnp.networks.cards import bundled_name, load_model
    from pnp.networks.experts import load_experts

    names = [load_model(bundled_name(channels)).name for channels in (3, 1)]
    load_experts()
    return f"ok: {', '.join(names)} and the experts match their checksums"


def _gradient(device: torch.device) -> str:
    from pnp.networks import gradient
    from pnp.networks.selfcheck import TOLERANCE, gradient_error

    networks = (None, pnp.load_denoiser().network)
    error = max(gradient_error(gradient.written_residual, device, own) for own in networks)  # type: ignore[arg-type]
    text = f"it differs from autograd's by {error:.1e}"
    if error > TOLERANCE:
        raise RunError(text)
    return f"ok: {text}"


def _precision(device: torch.device) -> str:
    import torch

    from pnp.runtime.devices import backward_dtype

    prior = pnp.load_denoiser(device=device).prior(0.1, 1.0)
    x = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(0)).to(device)
    exact, prior.backward_dtype = prior.gradient(x), backward_dtype("auto", device)
    if prior.backward_dtype is None:
        return "float32 throughout, since this device has no matrix units"
    error = ((x - prior.denoise(x, 0.1) - exact).norm() / exact.norm()).item()
    if not error <= _ROUNDING:
        raise RunError(f"bfloat16 moves the gradient by {error:.1%}; use --precision full")
    return f"bfloat16 moves the gradient by {error:.1%}, as it should"


def _restoration(device: torch.device) -> str:
    """The reference is in float64, which takes neither the device's nor our own convolutions."""
    import skimage.data
    import torch

    clean = torch.from_numpy(skimage.data.astronaut()[90:122, 190:222] / 255).permute(2, 0, 1)
    model: dict[str, Any] = {"kernel": "gaussian:1.2", "noise": 0.03}
    blurred = pnp.degrade(clean, **model)
    ours, expected = (
        pnp.restore(x, max_sweeps=4, tol=0, device=str(x.device), **model).image.cpu()
        for x in (blurred.float().to(device), blurred)
    )
    before, after, gap = (
        (a - b).square().mean().sqrt()
        for a, b in ((blurred, clean), (ours, clean), (ours, expected))
    )
    text = f"it gains {20 * (before / after).log10():.1f} dB, and is {gap:.1e} from the CPU's"
    if not (gap <= _AGREEMENT and after < before):
        raise RunError(text)
    return f"ok: {text}"


def _speed(device: torch.device) -> str:
    import torch

    from pnp.runtime.devices import synchronise

    side = 192 if device.type == "cpu" else 512
    denoiser, x = pnp.load_denoiser(device=device), torch.rand(1, 3, side, side, device=device)
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        denoiser.potential_grad(x, 0.1)
        synchronise(device)
        seconds.append(time.perf_counter() - began)
    return f"a gradient of the prior takes {min(seconds) / side**2 * 1e6:.3g} s a megapixel"
