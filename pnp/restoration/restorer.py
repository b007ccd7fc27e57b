"""The one place where options become values. Nothing below this folder reads an option."""

from __future__ import annotations

import dataclasses
import functools
import os
from dataclasses import replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from pnp.errors import InputError, collected_warnings
from pnp.execution.footprint import Workload
from pnp.execution.planning import Held, Room, admit
from pnp.io.images import read_mask_size
from pnp.io.images.masks import load_mask
from pnp.io.settings import flag
from pnp.likelihoods import noise_model
from pnp.model.optics import Optics, spoken_size
from pnp.model.stated import Stated
from pnp.operators import Box
from pnp.optics import Imaging, load_grid, load_psf
from pnp.priors import PRIORS_FLAGS, make_prior
from pnp.priors.base import Prior, PriorSettings
from pnp.restoration.options import ModelOptions, Options
from pnp.runtime import distributed
from pnp.runtime.memory import used_bytes
from pnp.solving.settings import PHILA, SolverSettings

T = TypeVar("T")


class Restorer:
    """What one set of options needs for any number of images. It loads each model once, and
    `warnings` are those that this gave. If `shared`, all processes work on each image."""

    def __init__(self, options: Options, device: torch.device, shared: bool = False) -> None:
        self.options, self.device, self.shared = options, device, shared
        self.settings, self.searches = _values(SolverSettings, options), options.strength == "auto"
        if options.denoiser is not None and options.prior is not None:
            raise InputError("a denoiser takes the place of --prior; give only one of them")
        with collected_warnings() as self.warnings:
            self.prior = self._prior(
                options.prior or ("tv" if options.noise_model == "impulse" else "gs")
            )
        own = (options.prior, options.weights, options.denoiser, options.sigma, options.activation)
        self._open = self.prior.name == "gs" and all(value is None for value in own)
        self.stated = self._stated()
        self._idle: int | None = None  # the memory in use before any solve

    def prior_for(self, counts: bool) -> Prior:
        """Where the user left the choice to us, counted light gets the prior that keeps it."""
        return self._roughness if counts and self._open else self.prior

    def stated_of(self, volume: bool) -> Stated:
        return replace(self.stated, counts=True) if volume and self._open else self.stated

    def workload(self, blank: Tensor, optics: Optics, prior: Prior) -> Workload:
        masked = self.options.mask is not None
        return Workload(blank, optics, prior, self.settings, self.stated, masked, self.shared)

    def admit(self, blank: Tensor, optics: Optics, held: Held | None = None) -> Room:
        """Check that images such as `blank` suit the options and the budget, before any is read."""
        prior = self.prior_for(blank.ndim == 5)
        if optics.deep and not prior.volumes:
            raise InputError("a volume takes --prior roughness or gs, and no impulse noise")
        check_mask(self.options, blank)
        work = self.workload(blank, optics, prior)
        prior.first_plan(work.geometry, work.like)  # loads the network, which idle memory includes
        self._idle = self._idle or used_bytes(self.device)
        room = admit(work, held, self._idle)
        return room if self.region(blank) is None else replace(room, windowed=None)

    def region(self, blank: Tensor) -> Box | None:
        if self.options.region is None:
            return None
        left, top, width, height = self.options.region
        if top + height > blank.shape[-2] or left + width > blank.shape[-1]:
            raise InputError(f"--region runs past the image, which is {spoken_size(blank.shape)}")
        planes = [(0, size) for size in blank.shape[2:-2]]
        return Box.spanning([*planes, (top, top + height), (left, left + width)])

    @functools.cached_property
    def mask(self) -> Tensor | None:
        return read_mask(self.options)

    def agreed(self, own: T) -> T:
        """The first process's value."""
        return distributed.gather(own)[0] if self.shared else own

    @functools.cached_property
    def _roughness(self) -> Prior:
        return self._prior("roughness")

    def _prior(self, name: str) -> Prior:
        options = self.options
        settings = _values(
            PriorSettings, options, strength=None if self.searches else options.strength
        )
        prior = make_prior(name, settings, self.device)
        taken = (*prior.flags, *(["blocks"] if options.solver in PHILA else []))
        for own in PRIORS_FLAGS:
            if own not in taken and getattr(options, own) is not None:
                raise InputError(f"{flag(own)} has no meaning for this prior; drop it")
        return prior

    def _stated(self) -> Stated:
        options, prior = self.options, self.prior
        own = options.operator is not None
        named = options.stated_noise or ("gaussian" if prior.textured or own else None)
        absolute = noise_model(named or "gaussian").absolute
        chosen = own or options.literal or options.strength is not None or options.halo == "exact"
        undecided = self._open and not chosen and options.solver == "auto"
        return replace(
            stated_model(options),
            noise_model=named,
            highlights=None if options.highlights == "auto" else options.highlights,
            bounds=options.bounds,
            kernel_size=options.kernel_size,
            refine_kernel=options.refine_kernel,
            literal=options.literal or absolute or own,
            raw=prior.absolute or (own and options.weights is not None),
            linear=own or not prior.curved,
            counts=None if undecided else prior.counting,
            together=options.callback is not None or options.weights is not None,
        )


def stated_model(options: ModelOptions) -> Stated:
    noise = None if isinstance(options.noise, str) else options.noise
    gamma = None if options.gamma == "auto" else options.gamma
    return Stated(
        noise, options.stated_noise, options.gain, options.offset, options.read_noise, gamma
    )


def load_optics(
    options: ModelOptions, imaging: Imaging | None = None, kernel: Any = None
) -> Optics:
    """For images that suit `imaging`, with this `kernel` or else the options' own."""
    imaging = imaging or Imaging(as_is=options.kernel_as_is)
    kernel = options.kernel if kernel is None else kernel
    kernel = kernel.detach().cpu().double().numpy() if isinstance(kernel, Tensor) else kernel
    optics = Optics(None, options.scale, options.sampling, options.boundary, options.kernel_grid)
    if kernel is None or options.automatic:
        return replace(
            optics, unknown=options.automatic, operator=getattr(options, "operator", None)
        )
    psf = load_grid(kernel, optics.grid) if optics.varying else load_psf(kernel, imaging)
    voxel, name = imaging.voxel, str(kernel) if isinstance(kernel, str | os.PathLike) else ""
    z_step = voxel[0] / voxel[2] if voxel and voxel[0] else optics.z_step
    return replace(optics, psf=psf, z_step=z_step, name=name)


def check_mask(options: ModelOptions, data: Tensor) -> None:
    """A file is decoded only once its size is known to be right."""
    if options.finds_damage and data.ndim == 5:
        raise InputError("--mask auto finds damage in pictures, not in a volume; give a mask")
    if (mask := options.mask) is None or options.finds_damage:
        return
    named = isinstance(mask, str | os.PathLike)
    size = read_mask_size(mask) if named else load_mask(mask, options.invert_mask).shape
    if size != data.shape[-2:]:
        raise InputError(
            f"the mask{f' {mask}' if named else ''} is {spoken_size(size)}, but the degraded image "
            f"is {spoken_size(data.shape)}"
        )


def read_mask(options: ModelOptions) -> Tensor | None:
    if options.mask is None:
        return None
    return torch.from_numpy(load_mask(options.mask, options.invert_mask, options.grow_mask))


def _values(kind: type[T], options: Options, **changed: Any) -> T:
    """The options that have the names of this dataclass's fields."""
    names = (field.name for field in dataclasses.fields(kind))  # type: ignore[arg-type]
    return kind(**{name: getattr(options, name) for name in names} | changed)
