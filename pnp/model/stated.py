"""What the user has said of an image. It is obeyed, and what is left open is estimated."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Stated:
    """The first fields are the flags of those names, with None for `auto`.

    If `literal`, the model is wholly the user's. The last fields are what the prior needs: the
    values `raw`, since black and white mean something to it; `linear` in the light; `counts` of
    photons, even where no noise shows, or None if the prior is yet to be chosen; and the channels
    `together`.
    """

    noise: float | None = None
    noise_model: str | None = None
    gain: float | None = None
    offset: float | None = None
    read_noise: float | None = None
    gamma: str | None = None
    highlights: str | None = None
    bounds: tuple[float, float] | None = None
    kernel_size: int | None = None
    refine_kernel: bool = False
    literal: bool = False
    raw: bool = False
    linear: bool = False
    counts: bool | None = False
    together: bool = False
