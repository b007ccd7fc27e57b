"""Choose a device, and work round what it lacks."""

from __future__ import annotations

import platform
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from pnp.errors import InputError, notes

EXACT_GRADIENTS = ContextVar("exact gradients", default=False)
"""Set by a solve that needs them: no term may lower the precision of its gradient."""

SPARE_MEMORY = ContextVar("spare memory", default=False)
"""Set under a memory limit: a GPU is to take many small calls rather than few large ones."""

_PIECE = 1 << 18


def choose_device(name: str | torch.device) -> torch.device:
    """The named device, which must be usable; `auto` prefers CUDA, then MPS, then the CPU."""
    if name == "auto":
        return _best_device()
    try:
        device = torch.device(name)
    except (RuntimeError, TypeError):
        device = None
    if device is None or device.type not in ("cpu", "cuda", "mps"):
        raise InputError(f"--device: expected auto, cpu, cuda, cuda:N or mps; got {name!r}")
    count = {"cpu": 1, "cuda": torch.cuda.device_count(), "mps": torch.backends.mps.is_available()}
    if (device.index or 0) >= count[device.type]:
        found = f"only {int(count[device.type])}" if count[device.type] else "no"
        raise InputError(
            f"--device {name}: PyTorch finds {found} {device.type.upper()} device; use --device cpu"
        )
    if device.type == "cuda" and (lack := _missing_code(device)):
        raise InputError(f"--device {name}: {lack}, or use --device cpu")
    return device


def _best_device() -> torch.device:
    if not torch.cuda.is_available():
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    others = (torch.device("cuda", index) for index in range(torch.cuda.device_count()))
    for device in (torch.device("cuda"), *others):
        if not _missing_code(device):
            return device
    notes.info("using the CPU, because %s", _missing_code(torch.device("cuda")))
    return torch.device("cpu")


def _missing_code(device: torch.device) -> str | None:
    """Why this PyTorch cannot run on this GPU, if so. Machine code (`sm`) runs on later GPUs of
    its own generation, and PTX (`compute`) on all later ones."""
    built = re.findall(r"(sm|compute)_(\d+)(\d)", " ".join(torch.cuda.get_arch_list()))
    if not built:  # as under ROCm
        return None
    own = torch.cuda.get_device_capability(device)
    for kind, major, minor in built:
        if (int(major), int(minor)) <= own and (kind == "compute" or int(major) == own[0]):
            return None
    return (
        f"PyTorch {torch.__version__} has no code for this GPU, of compute capability "
        f"{own[0]}.{own[1]}; install a build that has"
    )


def device_name(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    kind = f"{platform.machine()} with {torch.backends.cpu.get_cpu_capability()}"
    return "Apple GPU" if device.type == "mps" else processor().get("cpu_name") or kind


def has_bfloat16(device: torch.device) -> bool:
    """Whether the device computes in bfloat16 itself. Emulating it is slower than float32."""
    if device.type == "cuda":
        return bool(torch.version.hip) or torch.cuda.get_device_capability(device)[0] >= 8
    return device.type == "cpu" and bool(processor().get("avx512_bf16"))


def has_matrix_units(device: torch.device) -> bool:
    """Whether bfloat16 is the fastest way there. AVX-512's is no faster than our own kernels."""
    return bool(processor().get("amx_bf16")) if device.type == "cpu" else has_bfloat16(device)


def backward_dtype(precision: str, device: torch.device) -> torch.dtype | None:
    """What `--precision` lowers a network to where no line search compares its values."""
    tight = device.type == "cpu" and SPARE_MEMORY.get()  # our kernels' buffers would lie idle
    if precision == "full" or (precision == "auto" and (tight or not has_matrix_units(device))):
        return None
    if device.type != "cpu" and not has_bfloat16(device):
        notes.info("this GPU only emulates bfloat16, so the faster float32 is kept")
        return None
    return torch.bfloat16


def wide(x: Tensor) -> torch.dtype:
    """float64, where x's device is known to have it. Apple's has not."""
    return torch.float64 if x.device.type in ("cpu", "cuda") else torch.float32


def dense(weight: Tensor) -> Tensor:
    """A convolution's filters, laid out so that their device reads them rightly. On macOS 15, MPS
    ignores their strides."""
    channels_last = weight.device.type in ("cpu", "cuda") and weight.ndim == 4
    if channels_last and not weight.is_contiguous():
        return weight.contiguous(memory_format=torch.channels_last)
    return weight.contiguous()


def nanmedian(x: Tensor) -> Tensor:
    """The lower median along the last axis, without NaNs. PyTorch's own is missing on MPS in some
    releases, and is refused on CUDA under deterministic algorithms."""
    if x.device.type == "cpu":
        return x.nanmedian(-1).values
    known = ~x.isnan()
    count, ordered = known.sum(-1, keepdim=True), x.where(known, torch.inf).sort(-1).values
    middle = ordered.gather(-1, ((count - 1) // 2).clamp_min(0))
    return middle.where(count > 0, torch.nan)[..., 0]


def dot(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩, accumulated in float64, in pieces so that no image-sized temporary is made."""
    piece = _PIECE if a.device.type == "cpu" else 16 * _PIECE
    if a.numel() <= piece:
        return (a * b).sum(dtype=wide(a))
    pairs = zip(a.reshape(-1).split(piece), b.reshape(-1).split(piece), strict=True)
    return torch.stack([(p * q).sum(dtype=wide(a)) for p, q in pairs]).sum()


def rough_dot(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ in a's own precision: enough to choose a direction, not to compare objectives."""
    flat = a.flatten()
    return flat.dot(flat if b is a else b.flatten())


def synchronise(device: torch.device) -> None:
    """Wait for the device's queued work, before a clock is read."""
    if device.type in ("cuda", "mps"):
        torch.accelerator.synchronize(device)


@contextmanager
def switched(switch: ContextVar[bool], value: bool) -> Iterator[None]:
    token = switch.set(value)
    try:
        yield
    finally:
        switch.reset(token)


@contextmanager
def tuned_convolutions(autotune: bool = True) -> Iterator[None]:
    """Let cuDNN try its algorithms, or forbid it. Its trials take seconds and much memory, so they
    pay only over thousands of equal calls, as in training."""
    cudnn = torch.backends.cudnn
    before, cudnn.benchmark = cudnn.benchmark, autotune and not cudnn.deterministic
    try:
        yield
    finally:
        cudnn.benchmark = before


@contextmanager
def restoring(limited_memory: bool) -> Iterator[None]:
    """The device's settings for a restoration. The caller's own come back afterwards."""
    with tuned_convolutions(False), without_tf32(), switched(SPARE_MEMORY, limited_memory):
        yield


@contextmanager
def without_tf32() -> Iterator[None]:
    """Keep float32's precision in convolutions and products: TF32 would blur a line search."""
    backends: Any = torch.backends
    cudnn, products = backends.cudnn, [backends.cuda.matmul, getattr(backends.mkldnn, "matmul", 0)]
    layers = [getattr(cudnn, name, 0) for name in ("conv", "rnn")]
    allowed = (lambda: cudnn.allow_tf32, lambda value: setattr(cudnn, "allow_tf32", value))
    precision = (torch.get_float32_matmul_precision, torch.set_float32_matmul_precision)
    with (
        _exact(*allowed, exact=False, default=True, parts=layers),
        _exact(*precision, exact="highest", default="highest", parts=products),
    ):
        yield


@contextmanager
def _exact(
    read: Callable[[], Any], write: Callable[[Any], None], exact: Any, default: Any, parts: list
) -> Iterator[None]:
    """PyTorch has an older switch, and since 2.9 a newer one on each of `parts`. Reading the older
    one raises unless they agree, so all are set."""
    newer = [(part, part.fp32_precision) for part in parts if hasattr(part, "fp32_precision")]
    try:
        older = read()
    except RuntimeError:  # the caller has set only the newer ones
        older = default
    if older == exact and all(value in ("ieee", "none") for _, value in newer):
        yield
        return
    write(exact)
    for part, _ in newer:
        part.fp32_precision = "ieee"
    try:
        yield
    finally:
        write(older)
        for part, value in newer:
            part.fp32_precision = "none"  # follow the wider setting again, if that gives the value
            if part.fp32_precision != value:
                part.fp32_precision = value


def processor() -> Mapping[str, Any]:
    """What PyTorch knows of the CPU; nothing, in releases that cannot tell."""
    return torch.cpu.get_capabilities() if hasattr(torch.cpu, "get_capabilities") else {}
