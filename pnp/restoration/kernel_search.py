"""One lens took all planes of a z-stack, so an estimated kernel is the same for all of them."""

from __future__ import annotations

from dataclasses import replace

from pnp.errors import notes
from pnp.estimation.degradation import Found, estimate
from pnp.execution.planning import Room
from pnp.execution.stored import StoredImage
from pnp.model.optics import Optics
from pnp.operators.smoothing import local_mean
from pnp.restoration.restorer import Restorer


class StackKernels:
    """Each is found once, in the plane with the strongest edges, which is the best focused."""

    def __init__(self, restorer: Restorer, room: Room) -> None:
        self._restorer, self._most = restorer, room.sample
        self._found: dict[range, Found] = {}

    def of(self, image: StoredImage, optics: Optics) -> Found | None:
        """None unless it is a plane of a stack whose kernel is to be estimated."""
        restorer, planes = self._restorer, image.layout.along("Z", image.index)
        if len(planes) == 1 or not (optics.unknown or restorer.stated.refine_kernel):
            return None
        if planes not in self._found:
            whole = (replace(image, index=index) for index in planes)
            best = max((plane for plane in whole if not plane.is_blank()), key=self._edges)
            number = planes.index(best.index) + 1
            notes.info("kernel: plane %d has the strongest edges, and gives it to all", number)
            seen = best.sample(self._most).to(restorer.device)
            own = estimate(seen, optics, restorer.stated, restorer.agreed)[0]
            facts = {name: fact for name, fact in own.facts.items() if name.startswith("kernel")}
            self._found[planes] = own.optics, facts
        return self._found[planes]

    def _edges(self, plane: StoredImage) -> float:
        data = plane.sample(self._most).data.nan_to_num_(0, 0, 0)
        return float((local_mean(data, 1.0) - local_mean(data, 2.0)).square().mean())
