"""What one set of options needs for any number of images: the prior, the optics and a plan."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from pnp.blocks.planning import Budget, Plan
from pnp.errors import InputError, collected_warnings
from pnp.optics import Imaging
from pnp.priors import choose_prior
from pnp.restoration.optics import Optics
from pnp.restoration.options import Options
from pnp.restoration.original import Held, Original
from pnp.restoration.planning import choose_plan
from pnp.runtime.memory import used_bytes


class Restorer:
    """Loads each model once. `warnings` are those that this gave. If `shared`, all processes work
    on each image. A method that gives a restorer leaves this one as it is."""

    def __init__(self, options: Options, device: torch.device, shared: bool = False) -> None:
        self.options, self.device, self.shared = options, device, shared
        with collected_warnings() as self.warnings:
            self.prior = choose_prior(options, device)
        self._imaging: Imaging | None = None
        self._idle: list[int] = []  # the memory in use before any solve; copies share it

    @functools.cached_property
    def optics(self) -> Optics:
        return Optics(self.options, self._imaging)

    @property
    def free(self) -> bool:
        """Whether nothing that the user said asks for a certain prior."""
        options = self.options
        own = (options.prior, options.weights, options.denoiser, options.sigma, options.activation)
        return self.prior.name == "gs" and all(value is None for value in own)

    def with_optics(self, optics: Optics) -> Restorer:
        other = copy.copy(self)
        other.optics = optics
        return other

    def with_kernel(self, kernel: Any, estimated: bool = False) -> Restorer:
        """An `estimated` kernel is in the image's own pixels, and is not refined again."""
        other = copy.copy(self)
        done: dict[str, Any] = {"refine_kernel": False, "kernel_size": None} if estimated else {}
        other.options = replace(self.options, kernel=kernel, **done)
        if estimated:
            other._imaging = replace(self.optics.imaging, step=None)
        other.optics = Optics(other.options, other._imaging)
        return other

    def for_measuring(self) -> Restorer:
        other = copy.copy(self)
        other.options = replace(self.options, prior="roughness")
        other.prior = choose_prior(other.options, self.device)
        return other

    def suiting(self, imaging: Imaging) -> Restorer:
        """For images of this size, voxel and channels. A volume gets a prior that takes it."""
        other = self.for_measuring() if imaging.shape[0] > 1 and self.free else copy.copy(self)
        if imaging.shape[0] > 1 and not other.prior.volumes:
            raise InputError("a volume takes --prior roughness or gs, and no impulse noise")
        other._imaging, other.optics = imaging, Optics(self.options, imaging)
        return other

    def channel(self, index: int | None) -> Restorer:
        """With the kernel of one channel, if one is named."""
        return self if index is None else self.with_optics(self.optics.channel(index))

    def plan(self, like: Tensor, held: Held | None = None) -> Plan:
        """Check that pages such as `like` suit the options and the budget, before any is read.
        Without `held`, the image is not cut into windows."""
        geometry = self.prior.geometry(self.optics.geometry(like))
        empty = like.new_empty(1, (geometry.planes or like.shape)[1], 0, 0, device=self.device)
        first = self.prior.first_plan(geometry, empty)
        self._idle += [] if self._idle else [used_bytes(self.device)]
        budgets = [
            Budget.of(self.device, self.options.memory, host, self._idle[0]) for host in held or [0]
        ]
        return choose_plan(self, like.shape, empty, geometry, first, *budgets)


class Task(NamedTuple):
    """One page, or one volume, with what restores it and the plan that that has for it."""

    restorer: Restorer
    plan: Plan
    original: Original

    def done_by(self, restorer: Restorer) -> Task:
        if restorer is self.restorer:
            return self
        return Task(restorer, restorer.plan(self.original.blank, self.original.held), self.original)
