"""Compile and call `winograd.c`, the fastest 3×3 convolution on a CPU.

The library is built for this processor on first use and cached. Without a C compiler, or with
`PNP_NATIVE=0`, `supports` is false and callers use PyTorch's convolutions.
"""

from __future__ import annotations

import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import tempfile
from pathlib import Path

import torch
from torch import Tensor

from pnp.errors import notes
from pnp.files import atomic, cache_folder
from pnp.networks.architecture import Architecture

MODES = {"linear": 0, "elu": 1, "silu": 2, "times_slope": 3}
_SOURCE = Path(__file__).with_suffix(".c")
_FLAGS = ["-O3", "-std=gnu11", "-ffp-contract=fast", "-shared", "-fPIC"]
_TUNINGS = (["-march=native", "-fopenmp"], ["-march=native"], ["-mcpu=native"])


def _processor() -> str:
    """Tells processors apart, because a home folder may be shared by several machines."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return next(line for line in lines if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return platform.machine() + platform.node()


def _load(folder: Path) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or "cc")
    key = hashlib.sha256(_SOURCE.read_bytes() + repr((_processor(), compiler, _FLAGS)).encode())
    path = folder / f"winograd-{key.hexdigest()[:16]}.so"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        with atomic(path) as temporary:
            command = [*compiler, *_FLAGS, str(_SOURCE), "-o", str(temporary)]
            builds = (subprocess.run(command + tuning, capture_output=True) for tuning in _TUNINGS)
            if all(build.returncode for build in builds):
                raise OSError(f"{compiler[0]} could not build {_SOURCE.name}")
    return ctypes.CDLL(str(path))


@functools.cache
def _library() -> ctypes.CDLL | None:
    try:
        return _load(cache_folder())
    except (OSError, RuntimeError):  # the cache may be read-only, or there may be no home folder
        pass
    try:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            return _load(Path(folder))
    except OSError as error:
        notes.warning(
            "using PyTorch's convolutions; install a C compiler for faster ones (%s)", error
        )
        return None


def supports(x: Tensor, weight: Tensor) -> bool:
    """Whether `convolve` takes this image and these 3×3 filters."""
    return (
        x.device.type == weight.device.type == "cpu"
        and x.dtype == weight.dtype == torch.float32
        and x.numel() > 0
        and weight.shape[0] % 32 == weight.shape[1] % 32 == 0
        and os.environ.get("PNP_NATIVE") != "0"
        and _library() is not None
    )


def runs_on(like: Tensor, shape: Architecture | None) -> bool:
    """Whether every block of such a network takes the fused path on such images."""
    if shape is None or shape.activation not in MODES:
        return False
    return all(supports(like.new_empty(1), like.new_empty(n, n, 0)) for n in shape.widths)


def _call(name: str, x: Tensor, outputs: int, *arguments: object) -> None:
    batch, inputs, height, width = x.shape
    shape = (ctypes.c_int64 * 5)(batch, height, width, inputs, outputs)
    if getattr(_library(), name)(shape, _address(x), *arguments):
        raise MemoryError("no memory left for a convolution's scratch space")


def _address(tensor: Tensor | None, offset: int = 0) -> ctypes.c_void_p:
    return ctypes.c_void_p(None if tensor is None else tensor.data_ptr() + 4 * offset)


def _pixels(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


def convolve(
    x: Tensor,
    weight: Tensor,
    *,
    transposed: bool = False,
    mode: str = "linear",
    slope: Tensor | None = None,
    skip: Tensor | None = None,
    out: Tensor | None = None,
) -> Tensor:
    """f(conv2d(x, weight, padding=1)) + skip, or the same with the transposed convolution.

    `mode` chooses f: an activation, whose derivative goes into `slope` if that is given, or
    the product with `slope`. `slope` and `out` are channels-last; `out` may be `skip`, never `x`.
    """
    strides, offset = weight.stride(), 0
    if transposed:  # swap the channels, and read the taps backwards from the last
        offset = 2 * (strides[2] + strides[3])
        strides = (strides[1], strides[0], -strides[2], -strides[3])
    outputs, inputs = weight.shape[int(transposed)], weight.shape[1 - int(transposed)]
    shape = (x.shape[0], outputs, *x.shape[2:])
    if out is None:
        out = torch.empty(shape, dtype=x.dtype, device=x.device, memory_format=torch.channels_last)
    skip = None if skip is None else _pixels(skip)
    if x.shape[1] != inputs or (mode == "times_slope" and slope is None):
        raise ValueError("the image, the filters and the mode do not belong together")
    if not all(
        t is None or (t.is_cpu and t.dtype == torch.float32) for t in (x, weight, skip, out)
    ):
        raise ValueError("expected float32 tensors on the CPU")
    for other in (out, slope, skip):
        if other is not None and (other.shape != shape or _pixels(other) is not other):
            raise ValueError(f"expected a channels-last tensor of shape {shape}")
    _call(
        "convolve",
        _pixels(x),
        outputs,
        _address(weight, offset),
        (ctypes.c_int64 * 4)(*strides),
        MODES[mode],
        _address(slope),
        _address(skip),
        _address(out),
        torch.get_num_threads(),
    )
    return out


def filter_gradient(x: Tensor, error: Tensor) -> Tensor:
    """The derivative of ⟨conv2d(x, w, padding=1), error⟩ with respect to w."""
    threads, error = torch.get_num_threads(), _pixels(error)
    shares = x.new_zeros(threads, x.shape[1], 3, 3, error.shape[1])
    _call("filter_gradient", _pixels(x), error.shape[1], _address(error), _address(shares), threads)
    return (shares.sum(0) if threads > 1 else shares[0]).permute(3, 0, 1, 2)
