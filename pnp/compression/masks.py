"""Choose the pixels to keep: min f(c) + λ‖c‖₁ by iPiano, with f the error of diffusion from c."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from pnp.compression.inpainting import Inpainting
from pnp.compression.options import DENSITY, CompressOptions
from pnp.errors import RunError
from pnp.solvers import State, solve
from pnp.solvers.driver import Record
from pnp.solvers.ipiano import IPiano
from pnp.terms import Bounds, Problem
from pnp.terms.diffusion import DiffusionError, laplacian
from pnp.terms.reweighted import WeightedL1

_STAGES = 24  # λ is corrected before each, after an opening run
_OPENING = 0.25
_GAIN = 0.5
_LAG, _FORESIGHT = 20, 2  # the density's trend over so many sweeps is expected so many times again
_FIRST_PRICE = 0.1  # λ·density, as a share of the mean squared error of a drawn mask
_FIRST_LIPSCHITZ = 100.0  # in units of λ, so that the first steps do not depend on the contrast
_POSITIVE = Bounds(0.0)  # negative entries can make the diffusion singular


@dataclass(frozen=True)
class Choice:
    """`mask` is boolean. `energy` and `error`, a mean square, are those of the real-valued mask."""

    mask: np.ndarray
    strength: float
    energy: float
    error: float
    history: list[Record]


def choose_mask(
    image: np.ndarray, options: CompressOptions, progress: Callable[[float, str], None]
) -> Choice:
    """For a C×H×W image. To meet a density, λ is steered, and the count corrected at the end."""
    term, mask = DiffusionError(image), torch.ones(image.shape[1:], dtype=torch.float32)
    most, ends = mask.numel(), [options.max_sweeps]
    if (strength := options.strength) is None:
        most = max(int((options.density or DENSITY) * mask.numel() + 1e-6), 1)
        strength = _first_strength(image, most)
        shares = np.linspace(_OPENING, 1, _STAGES + 1)
        ends = sorted(set(np.ceil(shares * options.max_sweeps).astype(int).tolist()))
    history: list[Record] = []

    def observe(state: State, record: Record) -> None:
        record["density"] = state.x.count_nonzero().item() / state.x.numel()
        history.append(record)
        progress(len(history) / options.max_sweeps, f"density {record['density']:.2%}")

    lipschitz = _FIRST_LIPSCHITZ * strength
    for end in ends:
        if history:
            strength *= _correction(history, most / mask.numel())
        problem, sweeps = Problem(term, WeightedL1(strength, _POSITIVE)), end - len(history)
        result = solve(
            problem, IPiano(lipschitz), mask, max_sweeps=sweeps, tol=1e-7, observers=[observe]
        )
        if result.stop_reason == "interrupted":
            raise KeyboardInterrupt
        if result.stop_reason == "failed":
            raise RunError("diffusion failed on this image; crop it, or keep more pixels")
        mask, lipschitz = result.x, history[-1].get("lipschitz", lipschitz)
    sizes, energy = mask.double().numpy(), history[-1]["objective"]
    error = 2 * (energy - strength * float(sizes.sum())) / sizes.size
    kept = _largest(sizes, min(max(int(np.count_nonzero(sizes)), 1), most))
    if options.strength is None and kept.sum() < most:
        kept = _topped_up(image, kept, most)
    return Choice(kept, strength, energy, error, history)


def _correction(history: list[Record], target: float) -> float:
    """The factor for λ. The density follows λ late, so it is judged by where it is heading."""
    now, earlier = (history[-min(back, len(history))]["density"] for back in (1, _LAG))
    expected = now * (now / earlier) ** _FORESIGHT if earlier else now
    return min(max(expected / target, 0.5), 2.0) ** _GAIN


def _first_strength(image: np.ndarray, count: int) -> float:
    """A guess at λ, from a mask drawn at random where the image's Laplacian is large."""
    bends = np.abs(laplacian(*image.shape[1:]) @ image.reshape(len(image), -1).T).sum(1)
    mask = _drawn((bends + bends.mean()).reshape(image.shape[1:]), count)
    return max(_FIRST_PRICE * float(_errors(image, mask).sum()) / count, 1e-9)


def _topped_up(image: np.ndarray, mask: np.ndarray, count: int) -> np.ndarray:
    """With more pixels, drawn where the error is large, unless there is none."""
    errors = _errors(image, mask)
    return _drawn(np.where(mask, np.inf, errors**2), count) if errors.max() > 1e-12 else mask


def _errors(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    return np.mean((Inpainting(mask).image(image[:, mask].astype(np.float64)) - image) ** 2, 0)


def _drawn(chances: np.ndarray, count: int) -> np.ndarray:
    return _largest(chances / np.random.default_rng(0).exponential(size=chances.shape), count)


def _largest(scores: np.ndarray, count: int) -> np.ndarray:
    mask = np.zeros(scores.size, bool)
    mask[np.argsort(scores, axis=None, kind="stable")[-count:]] = True
    return mask.reshape(scores.shape)
