"""The options of `restore` and `degrade`."""

from __future__ import annotations

import functools
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pnp.errors import InputError
from pnp.io.paths import DEPTHS
from pnp.io.settings import (
    Settings,
    anything,
    choice,
    integer,
    listed,
    number,
    path,
    setting,
    word_or,
)
from pnp.io.values import parse_grid, parse_number, parse_size, parse_switch
from pnp.likelihoods import NOISE_MODELS
from pnp.networks.architecture import ACTIVATIONS
from pnp.priors import PRIORS
from pnp.solving.settings import SOLVERS

_MOST_CELLS = 32


def _factor(value: object) -> float:
    factor = number(1, 16)(value)
    return int(factor) if factor == int(factor) else factor


def _noise_model(value: object) -> str:
    return choice("auto", *NOISE_MODELS)(value)


def _bounds(value: object) -> tuple[float, float]:
    if isinstance(value, str) and value.strip().lower() == "none":
        value = (None, None)
    ends = value.split(",") if isinstance(value, str) else value
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise InputError(
            f"expected LOW,HIGH with either side empty if free, or none; got {value!r}"
        )
    low, high = (
        free if end in (None, free) or not str(end).strip() else parse_number(end)
        for end, free in zip(ends, (-math.inf, math.inf), strict=True)
    )
    if not low < high:
        raise InputError(f"the lower bound must lie below the upper; got {low:g} and {high:g}")
    return low, high


def _cells(value: object) -> tuple[int, int]:
    cells = parse_grid(value)
    if isinstance(cells, int) or max(cells) > _MOST_CELLS:
        raise InputError(f"expected ROWSxCOLS such as 3x3, up to {_MOST_CELLS}; got {value!r}")
    return cells[0], cells[1]


def _axes(value: object) -> str:
    axes = str(value).strip().upper()
    if not re.fullmatch("[TCZ]*YX[CS]?", axes) or len(set(axes)) < len(axes):
        raise InputError(
            f"expected some of T, C and Z before YX, such as ZYX or TCYX; got {value!r}"
        )
    return axes


def _across_and_along(least: float, most: float, value: object) -> tuple[float, float | None]:
    parts = value.split(",") if isinstance(value, str) else value
    parts = [p for p in parts if p is not None] if isinstance(parts, list | tuple) else [parts]
    if len(parts) not in (1, 2):
        raise InputError(f"expected a size across and one along z; got {value!r}")
    across, *along = map(number(least, most), parts)
    return across, along[0] if along else None


def _region(value: object) -> tuple[int, ...]:
    numbers = listed(integer(0))(value)
    if len(numbers) != 4 or 0 in numbers[2:]:
        raise InputError(f"expected X,Y,W,H in pixels, such as 100,50,256,256; got {value!r}")
    return numbers


def _callable(value: object) -> object:
    if not callable(value):
        raise InputError(f"expected a function; got {value!r}")
    return value


@dataclass(frozen=True)
class ModelOptions(Settings):
    """How the observation came about."""

    kernel: Any = setting(
        None,
        anything,
        "KERNEL",
        "auto, a file, gaussian:STD, disk:RADIUS, box:SIZE, motion:LENGTH,DEGREES, "
        "widefield:NA,NM or confocal:NA,NM; A+B gives one to each channel",
    )
    kernel_step: tuple[float, float | None] | None = setting(
        None,
        functools.partial(_across_and_along, 0.01, 100),
        "XY[,Z]",
        "the kernel's pixel in the image's pixels, such as 0.25 (default: from the two files)",
    )
    kernel_as_is: bool = setting(
        False, parse_switch, "", "do not centre the kernel, or clear its background and noise"
    )
    axes: str | None = setting(None, _axes, "AXES", "such as ZYX or TCYX (default: the file's)")
    voxel: tuple[float, float | None] | None = setting(
        None,
        functools.partial(_across_and_along, 1, 1e6),
        "XY_NM,Z_NM",
        "the pixel's side and the step in z, in nanometres (default: the file's)",
    )
    index: float | None = setting(
        None, number(1, 2), "N", "the immersion's refractive index (default: from the aperture)"
    )
    kernel_grid: tuple[int, int] = setting(
        (1, 1), _cells, "RxC", "the blur varies: a kernel for each cell, as R·C pages or auto"
    )
    scale: float = setting(1, _factor, "S", "the factor to enlarge by, such as 2 or 1.5")
    sampling: str = setting(
        "centre",
        choice("centre", "corner"),
        "HOW",
        "centre, as image editors resize, or corner, as [::S, ::S]",
    )
    mask: Any = setting(
        None, anything, "FILE", "nonzero marks a missing pixel; auto finds dust and scratches"
    )
    invert_mask: bool | None = setting(
        None, parse_switch, "", "black marks the damage (default: white, unless plainly not)"
    )
    grow_mask: int = setting(0, integer(0, 1000), "N", "widen the mask by N pixels")
    boundary: str = setting(
        "open",
        choice("open", "periodic"),
        "HOW",
        "open, if the scene goes on past the frame, or periodic",
    )
    noise: float | str = setting(
        "auto",
        word_or("auto", number(0)),
        "LEVEL",
        "standard deviation as a fraction of full scale, such as 0.03 or 7.65/255",
    )
    noise_model: str = setting("auto", _noise_model, "MODEL", ", ".join(["auto", *NOISE_MODELS]))
    gain: float | None = setting(
        None, number(positive=True), "COUNTS", "for poisson: counts a photon (default: estimated)"
    )
    offset: float | None = setting(None, number(-1e12), "COUNTS", "for poisson: the black level")
    read_noise: float | None = setting(None, number(), "COUNTS", "for poisson: the read noise")
    gamma: str = setting(
        "auto",
        choice("auto", "srgb", "none"),
        "CURVE",
        "srgb, if the blur acted on light that was then encoded; none; or auto",
    )
    depth: str = setting("same", choice(*DEPTHS), "DEPTH", "of the output: same, 8, 16 or float")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.noise != "auto" and self.noise > 1 and getattr(self, "operator", None) is None:  # type: ignore[operator]
            raise InputError(
                f"--noise: expected a number from 0 to 1, such as 15/255; got {self.noise:g}"
            )
        if self.mask is None and (self.invert_mask or self.grow_mask):
            raise InputError("--invert-mask and --grow-mask need a --mask")
        if self.finds_damage and self.invert_mask:
            raise InputError("--invert-mask is for a mask that you give, not for --mask auto")
        if self.counted and self.noise_model not in ("auto", "poisson"):
            raise InputError("--gain, --offset and --read-noise go with --noise-model poisson")
        if self.scale % 1 and (self.sampling, self.boundary) != ("centre", "open"):
            raise InputError("--sampling corner and --boundary periodic need a whole --scale")
        if self.varying and (self.kernel is None or (self.scale, self.boundary) != (1, "open")):
            raise InputError("--kernel-grid needs a --kernel, no --scale and an open --boundary")

    @property
    def automatic(self) -> bool:
        """Whether the kernel is to be found with nothing to go by."""
        return isinstance(self.kernel, str) and self.kernel.strip().lower() == "auto"

    @property
    def finds_damage(self) -> bool:
        return isinstance(self.mask, str) and self.mask.strip().lower() == "auto"

    @property
    def varying(self) -> bool:
        return self.kernel_grid != (1, 1)

    @property
    def counted(self) -> bool:
        return (self.gain, self.offset, self.read_noise) != (None, None, None)

    @property
    def stated_noise(self) -> str | None:
        """The noise model that the options name or imply."""
        if self.noise_model != "auto":
            return self.noise_model
        return "poisson" if self.counted else None if self.noise == "auto" else "gaussian"

    @property
    def blurred(self) -> bool:
        return self.kernel is not None or self.scale > 1


@dataclass(frozen=True)
class DegradeOptions(ModelOptions):
    noise: float = setting(
        0.0,
        number(0, 1),
        "LEVEL",
        "standard deviation as a fraction of full scale; for impulses, the share of pixels hit",
    )
    seed: int = setting(0, integer(0), "N", "seed of the noise")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.automatic:
            raise InputError("--kernel auto finds a blur; to add one, give a file or a formula")
        if self.finds_damage:
            raise InputError("--mask auto finds damage; to add some, give a mask")


@dataclass(frozen=True)
class Options(ModelOptions):
    kernel_size: int | None = setting(
        None, integer(3, 1025), "N", "the largest side of an estimated kernel (default: estimated)"
    )
    refine_kernel: bool = setting(False, parse_switch, "", "take the kernel as a first guess")
    save_kernel: Path | None = setting(None, path, "FILE", "write the kernel that was used")
    save_mask: Path | None = setting(None, path, "FILE", "write the mask that was used")
    amount: float = setting(
        1.0, number(0, 4), "A", "how far to go: 0 gives the input, and 2 goes twice as far"
    )
    frames: int | None = setting(
        None,
        integer(1, 1000),
        "N",
        "denoise a page from N frames in time or z, its own included; 1 restores each alone "
        "(default: 9, where a T or Z axis is named)",
    )
    region: tuple[int, ...] | None = setting(
        None, _region, "X,Y,W,H", "restore only this part, with the whole picture's estimates"
    )
    highlights: str = setting(
        "auto",
        choice("auto", "clipped", "exact"),
        "HOW",
        "clipped takes white as a lower bound, and exact as a value; auto is exact if periodic",
    )
    bounds: tuple[float, float] | None = setting(
        None,
        _bounds,
        "LOW,HIGH",
        "in the file's units, either side empty if free; or none (default: what the data imply)",
    )
    prior: str | None = setting(
        None,
        choice(*PRIORS),
        "NAME",
        f"{', '.join(PRIORS)} (default: gs; tv for impulses; roughness for volumes and the sky)",
    )
    isotropic: bool | None = setting(None, parse_switch, "", "which total variation --prior tv is")
    weights: Any = setting(
        None, anything, "NAME|PATH", "a model's name or a checkpoint (default: a bundled model)"
    )
    activation: str | None = setting(
        None, choice(*ACTIVATIONS), "NAME", "of an official checkpoint: elu (default) or softplus"
    )
    strength: float | str | None = setting(
        None,
        word_or("auto", number(1e-9, 1e6)),
        "LAMBDA",
        "the prior's weight, or auto to search for it (default: from the noise and the blur)",
    )
    sigma: float | None = setting(
        None, number(positive=True), "SIGMA", "the prior's noise level (default: likewise)"
    )
    solver: str = setting(
        "auto",
        choice(*SOLVERS),
        "NAME",
        "auto, gs-pnp, phila-v1 … phila-v8, ipiano, ir-vmila or ipmm",
    )
    step: float | None = setting(
        None, number(1e-9, 1e9), "STEP", "the solver's first step (default: 1/strength)"
    )
    blocks: int | tuple[int, ...] | None = setting(
        None,
        functools.partial(parse_grid, most=3),
        "N|RxC|ZxRxC",
        "blocks, or tiles of the prior (default: as memory requires)",
    )
    halo: int | str | None = setting(
        None,
        word_or("exact", integer(0, 10_000)),
        "PIXELS",
        "context round a block, or exact (default: from the model's card)",
    )
    memory: int | None = setting(
        None, parse_size, "SIZE", "a budget such as 2GB (default: free memory)"
    )
    effort: str = setting(
        "normal",
        choice("quick", "normal", "exact"),
        "HOW",
        "quick, for a preview; normal, until the picture has settled; or exact",
    )
    max_sweeps: int | None = setting(
        None, integer(0), "N", "most sweeps over all blocks (default: by solver)"
    )
    tol: float | None = setting(
        None,
        number(0, 1),
        "TOL",
        "stop at this relative change of the objective; 0 runs every sweep (default: by solver)",
    )
    final_denoise: bool = setting(
        True, parse_switch, "", "denoise the last iterate once, and give points their flux"
    )
    precision: str = setting(
        "auto",
        choice("auto", "full", "bfloat16"),
        "TYPE",
        "full, bfloat16, or auto: bfloat16 on tensor units; objectives stay exact",
    )
    device: str = setting("auto", str, "NAME", "auto, cpu, cuda, cuda:N or mps")
    reference: Any = setting(None, anything, "FILE", "a clean image, only to report PSNR and SSIM")
    report: Path | None = setting(None, path, "FILE", "write a JSON report")
    plot: Path | None = setting(None, path, "FILE", "draw before, after, a detail and convergence")

    # These have no flags: `pnp.restore` alone takes them.
    operator: Any = setting(None, anything, "", "")
    denoiser: Any = setting(None, _callable, "", "")
    start: Any = setting(None, anything, "", "")
    callback: Any = setting(None, _callable, "", "")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.operator is not None and (super().blurred or self.mask is not None):
            raise InputError("an operator takes the place of kernel, scale and mask; drop them")
        if self.operator is None and (self.sigma or 0) > 1:
            raise InputError(f"--sigma: expected a number from 0 to 1; got {self.sigma:g}")
        if self.operator is not None and self.amount != 1:
            raise InputError("an operator's data are no image to blend with; drop amount")
        if self.highlights == "clipped" and (
            self.noise_model == "impulse" or self.prior == "lowrank"
        ):
            raise InputError("--highlights clipped goes with neither impulses nor lowrank; drop it")
        if self.kernel is None and (self.refine_kernel or self.save_kernel):
            raise InputError("--refine-kernel and --save-kernel need a --kernel, such as auto")
        if self.mask is None and self.save_mask:
            raise InputError("--save-mask needs a --mask")
        whole = self.scale % 1 == 0 and self.boundary == "open" and not self.varying
        if self.region and not (whole and self.operator is None):
            raise InputError("--region needs a whole --scale, an open --boundary and one kernel")
        if self.kernel_size is not None and not self.blind:
            raise InputError("--kernel-size goes with --kernel auto or --refine-kernel")
        if (self.frames or 1) > 1 and not self.merges:
            raise InputError("--frames only denoises, so it takes no --kernel, --scale or impulses")

    @property
    def merges(self) -> bool:
        """Whether neighbouring frames can help."""
        return not self.blurred and self.noise_model != "impulse"

    @property
    def blind(self) -> bool:
        return self.automatic or self.refine_kernel

    @property
    def blurred(self) -> bool:
        """Whether an observed sample mixes several of the image's."""
        return super().blurred or self.operator is not None

    @property
    def literal(self) -> bool:
        """Whether the model is wholly the user's, so that the values are taken as they are."""
        stated = self.noise != "auto" and self.stated_noise == "gaussian"
        return stated and self.boundary == "periodic"


@dataclass(frozen=True)
class FileOptions(Options):
    output: str | None = setting(None, str, "OUTPUT", "a file, or a folder for several inputs")
    suffix: str | None = setting(
        None, str, "EXT", "the format in an output folder, such as png (default: as the input)"
    )
    recursive: bool = setting(
        False, parse_switch, "", "take sub-folders too, and mirror them in the output"
    )
    series: int | None = setting(
        None, integer(1), "N", "restore only this position or scene of a file, counted from 1"
    )
    exposure: float | None = setting(
        None,
        number(-16, 16),
        "STOPS",
        "brighten a camera raw (default: as LibRaw would for display; 0 for a linear TIFF)",
    )
    skip_existing: bool = setting(False, parse_switch, "", "leave finished outputs as they are")
