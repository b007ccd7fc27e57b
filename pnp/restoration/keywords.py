"""The options as Python's keywords: their types for editors, and their names in notes and help.

`options.py` parses and describes each option. None always stands for the default.
"""

from __future__ import annotations

import dataclasses
import logging
import os
import re
import textwrap
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Literal, TypedDict

import numpy as np
from torch import Tensor, nn

from pnp.errors import InputError, notes
from pnp.io.settings import Settings, anything
from pnp.restoration.options import Options

File = str | os.PathLike[str]
Image = File | np.ndarray | Tensor
Auto = Literal["auto"]
Solver = Literal[
    "auto",
    "gs-pnp",
    "phila-v1",
    "phila-v2",
    "phila-v3",
    "phila-v4",
    "phila-v5",
    "phila-v6",
    "phila-v7",
    "phila-v8",
    "ipiano",
    "ir-vmila",
    "ipmm",
]


class ModelKeywords(TypedDict, total=False):
    kernel: Image | Sequence[Any] | None
    kernel_step: float | tuple[float, float] | None
    kernel_as_is: bool | None
    axes: str | None
    voxel: float | tuple[float, float] | None
    index: float | None
    kernel_grid: tuple[int, int] | str | None
    scale: float | None
    sampling: Literal["centre", "corner"] | None
    mask: Image | None
    invert_mask: bool | None
    grow_mask: int | None
    boundary: Literal["open", "periodic"] | None
    noise_model: Literal["auto", "gaussian", "camera", "poisson", "impulse"] | str | None
    gain: float | None
    offset: float | None
    read_noise: float | None
    gamma: Literal["auto", "srgb", "none"] | None
    depth: Literal["same", "8", "16", 8, 16, "float"] | None


class DegradeKeywords(ModelKeywords, total=False):
    noise: float | None
    seed: int | None


class RestoreKeywords(ModelKeywords, total=False):
    noise: float | Auto | None
    kernel_size: int | None
    refine_kernel: bool | None
    save_kernel: File | None
    save_mask: File | None
    amount: float | None
    frames: int | None
    region: tuple[int, int, int, int] | None
    highlights: Literal["auto", "clipped", "exact"] | None
    bounds: tuple[float | None, float | None] | str | None
    prior: Literal["gs", "tv", "wavelet", "foe", "text", "lowrank", "roughness"] | None
    isotropic: bool | None
    weights: File | nn.Module | None
    activation: Literal["elu", "softplus", "silu"] | None
    strength: float | Auto | None
    sigma: float | None
    solver: Solver | None
    step: float | None
    blocks: int | tuple[int, ...] | str | None
    halo: int | Literal["exact"] | None
    memory: int | str | None
    effort: Literal["quick", "normal", "exact"] | None
    max_sweeps: int | None
    tol: float | None
    final_denoise: bool | None
    precision: Literal["auto", "full", "bfloat16"] | None
    device: str | None
    reference: Image | None
    report: File | None
    plot: File | None
    operator: Any
    denoiser: Callable[[Tensor, float], Any] | None
    start: np.ndarray | Tensor | None
    callback: Callable[[Any, dict[str, float]], object] | None


_FLAG = re.compile(r"(?<![^\s(])--(no-)?([a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)( [\w.:,+-]*\w)?")
_FIELDS = {field.name: field for field in dataclasses.fields(Options)}
_NAMED_VALUE = re.compile(r"auto|cpu|cuda|mps|\w+:[\d.,]+")


def with_keywords(text: str) -> str:
    """With each flag spelled as its keyword: `--kernel auto` becomes `kernel="auto"`."""

    def keyword(match: re.Match[str]) -> str:
        name, following = match[2].replace("-", "_"), match[3] or ""
        if (field := _FIELDS.get(name)) is None:
            return match[0]
        if not field.metadata["metavar"]:
            return f"{name}={not match[1]}{following}"
        if not _takes(field.metadata["parse"], value := following.strip()):
            return f"`{name}`{following}"
        return f"{name}={value}" if re.fullmatch(r"[\d.]+", value) else f'{name}="{value}"'

    return _FLAG.sub(keyword, text)


def _takes(parse: Callable[[str], object], word: str) -> bool:
    """Whether a word after a flag is its value, and not the rest of the sentence."""
    try:
        parsed = parse(word)
    except InputError:
        return False
    takes_any_word = parse in (anything, str) or isinstance(parsed, os.PathLike)
    return not takes_any_word or bool(_NAMED_VALUE.fullmatch(word))


@contextmanager
def keywords_in_notes() -> Iterator[None]:
    """This thread's notes and warnings name keywords in the place of flags."""
    thread = threading.get_ident()

    def reword(record: logging.LogRecord) -> bool:
        if record.thread == thread:
            record.msg, record.args = with_keywords(record.getMessage()), ()
        return True

    notes.addFilter(reword)
    try:
        yield
    finally:
        notes.removeFilter(reword)


def explained(settings: type[Settings]) -> str:
    """The end of a docstring: each keyword that is also a flag, with that flag's help."""
    lines = ["", "Keywords", "--------"]
    for field in dataclasses.fields(settings):
        if text := field.metadata["help"]:
            lines.append(field.name if field.default is None else f"{field.name}={field.default!r}")
            lines.append(textwrap.indent(textwrap.fill(with_keywords(text), 88), "    "))
    return "\n".join(lines)
