"""Choose the kernel and the prior from a look at the image, where the options leave them open."""

from __future__ import annotations

from typing import Any

import numpy as np

from pnp.errors import notes
from pnp.estimation.sky import STAR_RADIUS, is_star_field
from pnp.restoration import blind
from pnp.restoration.observation import Observation
from pnp.restoration.restorer import Restorer, Task
from pnp.restoration.sampling import sample
from pnp.runtime import distributed


def adapted(task: Task) -> tuple[Task, dict[str, Any]]:
    """The task with the restorer that suits its image, and the kernel for the report."""
    restorer, (seen, optics) = task.restorer, sample(task)
    seen = seen.to(restorer.device)
    options, facts = restorer.options, {}
    if options.blind:
        facts = blind.find_kernel(seen, options, optics)
        facts = distributed.gather(facts)[0] if restorer.shared else facts
        restorer = restorer.with_kernel(blind.kernel_of(facts), estimated=True)
    elif options.save_kernel:
        facts = {"kernel_shape": "given", "kernel": _given(restorer).tolist()}
        facts["kernel_relative_error"] = optics.relative_error
    if _is_sky(restorer, seen):
        notes.info("this is the sky, so --prior roughness keeps its flux; --prior gs would not")
        restorer = restorer.for_measuring()
    elif restorer.free and not options.literal and seen.data.ndim == 4 and _starry(seen):
        notes.warning(
            "this looks like a field of stars, and the learned prior takes faint ones for noise; "
            "--prior roughness keeps their flux, and --prior gs says that you mean it"
        )
    del seen
    return task.done_by(restorer), facts


def _starry(seen: Observation) -> bool:
    """A picture for display is left alone, since a few hot pixels on a wall look much the same."""
    return not seen.source.encoded and is_star_field(seen.data[0], STAR_RADIUS)


def _given(restorer: Restorer) -> np.ndarray:
    if (taps := restorer.optics.given) is None or restorer.options.varying:
        return blind.given_kernel(restorer.options, restorer.optics)
    return taps.squeeze(tuple(axis for axis in (0, 1) if taps.shape[axis] == 1))


def _is_sky(restorer: Restorer, seen: Observation) -> bool:
    """Whether a FITS file or a field of stars is being deblurred with default weights."""
    options = restorer.options
    stated = options.literal or options.strength is not None or options.halo == "exact"
    if stated or not restorer.free or options.kernel is None or options.scale != 1:
        return False
    return options.solver == "auto" and (
        seen.source.sky or is_star_field(seen.data[0], restorer.optics.spot)
    )
