"""Everything that decides a training run."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from pnp.errors import InputError
from pnp.io.settings import Settings, choice, integer, integers, number, path, setting
from pnp.io.values import parse_switch
from pnp.networks.architecture import ACTIVATIONS

SHAPE = ("widths", "blocks", "fold", "activation", "normalised")
"""The settings that describe a new network."""

FREE = {
    "data",
    "output",
    "steps",
    "minutes",
    "resume",
    "device",
    "workers",
    "plot",
    "save_minutes",
    "refit",
}
"""The settings that may change when a run is resumed."""


@dataclass(frozen=True)
class Recipe(Settings):
    data: Path | None = setting(None, path, "FOLDER", "clean images; subfolders count too")
    output: Path | None = setting(None, path, "WEIGHTS", "the .safetensors file to write")
    steps: int | None = setting(None, integer(1), "N", "stop after this many steps in all")
    minutes: float | None = setting(
        None, number(positive=True), "M", "stop after this much training time in all"
    )
    seed: int = setting(0, integer(0), "N", "seed of the weights, patches and noise")
    init: str | None = setting(None, str, "NAME|PATH", "fine-tune this model")
    noisy: bool = setting(
        False, parse_switch, "", "the images have white noise; learn to remove it"
    )
    noise: float | None = setting(
        None, number(0, 0.5, positive=True), "SIGMA", "their noise (default: read from them)"
    )
    resume: bool = setting(False, parse_switch, "", "go on from the state beside the output")
    channels: int | None = setting(
        None, integer(1, 3), "1|3", "grey or colour (default: as --init, or as the images)"
    )
    widths: tuple[int, ...] | None = setting(
        None, integers, "LIST", "channels at each scale (default: as the bundled models)"
    )
    blocks: tuple[int, ...] | None = setting(None, integers, "LIST", "residual blocks a scale")
    fold: int | None = setting(None, integer(1, 8), "F", "F×F pixels enter the network as one")
    activation: str | None = setting(None, choice(*ACTIVATIONS), "NAME", ", ".join(ACTIVATIONS))
    normalised: bool | None = setting(
        None, parse_switch, "", "our design, which ignores units; or else GS-DRUNet's"
    )
    batch: int = setting(8, integer(1), "N", "patches a step, over all processes")
    patch: int = setting(64, integer(8, 4096), "PIXELS", "side of a patch")
    sigma_min: float = setting(1 / 255, number(0, 1), "SIGMA", "least noise")
    sigma_max: float = setting(55 / 255, number(0, 1, positive=True), "SIGMA", "most noise")
    balanced: bool = setting(
        True, parse_switch, "", "favour low noise, in sampling and in the loss's weights"
    )
    generated: float | None = setting(
        None, number(0, 1), "SHARE", "of drawn patches: text, stars… (default: 0.1 if normalised)"
    )
    artefacts: float | None = setting(
        None,
        number(0, 1),
        "SHARE",
        "of patches with grain, JPEG or ringing (default: 0.25 likewise)",
    )
    quieter: float | None = setting(
        None, number(0, 0.5), "SHARE", "of patches with less noise than σ (default: 0.125 likewise)"
    )
    optimizer: str | None = setting(
        None, choice("muon", "adam"), "NAME", "muon, or adam (default: muon if normalised)"
    )
    learning_rate: float | None = setting(
        None, number(positive=True), "RATE", "the peak (default: by optimizer; less with --init)"
    )
    weight_decay: float = setting(0.0, number(0, 10), "RATE", "decoupled weight decay")
    warmup: int = setting(20, integer(1), "STEPS", "steps over which the rate rises")
    decay: float = setting(0.4, number(0, 1), "SHARE", "last share of the run: the rate falls to 0")
    refit: bool = setting(True, parse_switch, "", "after --init, fit the default strength again")
    device: str = setting("auto", str, "NAME", "auto, cpu, cuda, cuda:N or mps")
    workers: int | None = setting(
        None, integer(0, 256), "N", "processes that draw patches (default: a GPU gets up to 16)"
    )
    mixed_precision: bool | None = setting(
        None, parse_switch, "", "bfloat16 inside the network (default: on CUDA)"
    )
    save_minutes: float = setting(2.0, number(), "M", "validate and save this often")
    plot: Path | None = setting(None, path, "FILE", "the curves (default: beside the output)")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.channels == 2:
            raise InputError("--channels: expected 1 or 3; got 2")
        if self.noise and not self.noisy:
            raise InputError("--noise describes noisy images; add --noisy")
        if self.noisy and (self.artefacts or self.quieter):
            raise InputError("--artefacts and --quieter need clean images; drop them, or --noisy")
        if self.sigma_min > self.sigma_max:
            raise InputError("--sigma-min is above --sigma-max")

    def progress(self, step: int, seconds: float) -> float:
        """The share that is spent of the budget that runs out first."""
        return max(
            step / self.steps if self.steps else 0.0,
            seconds / (60 * self.minutes) if self.minutes else 0.0,
        )

    def rate_factor(self, step: int, seconds: float) -> float:
        """The schedule: a linear rise, a plateau, and a linear fall."""
        fall = (1 - self.progress(step, seconds)) / self.decay if self.decay else 1.0
        return min((step + 1) / self.warmup, 1.0) * min(fall, 1.0)


@dataclass(frozen=True)
class ExpertsRecipe(Settings):
    """For a field of experts."""

    data: Path | None = setting(None, path, "FOLDER", "clean images; subfolders count too")
    output: Path | None = setting(None, path, "WEIGHTS", "the .safetensors file to write")
    side: int = setting(5, integer(3, 15), "PIXELS", "odd side of the side² − 1 filters")
    noise: float = setting(25 / 255, number(0, 1, positive=True), "LEVEL", "of the patches")
    steps: int = setting(900, integer(1), "N", "steps of Adam")
    batch: int = setting(8, integer(1), "N", "patches a step")
    patch: int = setting(32, integer(8, 4096), "PIXELS", "side of a patch")
    sweeps: int = setting(40, integer(1), "N", "sweeps of iPiano for each minimiser")
    iterations: int = setting(15, integer(1), "N", "conjugate gradients for each Hessian solve")
    learning_rate: float = setting(0.05, number(positive=True), "RATE", "it falls to 0")
    seed: int = setting(0, integer(0), "N", "seed of the patches and the noise")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.side % 2 == 0:
            raise InputError(f"--side: expected an odd number; got {self.side}")
