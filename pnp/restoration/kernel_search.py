"""A kernel that is not known is found first. The image is then restored as if it were given."""

from __future__ import annotations

from dataclasses import replace

from pnp.errors import muted, notes
from pnp.estimation.blind import Found, find_kernel
from pnp.estimation.validity import find_defects, find_validity
from pnp.execution.planning import Room
from pnp.execution.stored import StoredImage
from pnp.model.holes import filled
from pnp.model.optics import Optics
from pnp.operators.smoothing import local_mean
from pnp.restoration.restorer import Restorer


class KernelSearch:
    """One lens took all planes of a z-stack, so they share the kernel of the plane with the
    strongest edges, which is the best focused."""

    def __init__(self, restorer: Restorer, room: Room) -> None:
        self._restorer, self._most = restorer, room.sample
        self._found: dict[range, Found] = {}

    def of(self, image: StoredImage, optics: Optics) -> Found:
        restorer, planes = self._restorer, image.layout.along("Z", image.index)
        if not (optics.unknown or restorer.stated.refine_kernel):
            return optics, {}
        if planes not in self._found:
            seen = self._best(image, planes, optics).sample(self._most).to(restorer.device)
            self._found[planes] = restorer.agreed(find_kernel(seen, optics, restorer.stated))
        return self._found[planes]

    def _best(self, image: StoredImage, planes: range, optics: Optics) -> StoredImage:
        if len(planes) == 1:
            return image
        whole = (replace(image, index=index) for index in planes)
        best = max(
            (plane for plane in whole if not plane.is_blank()),
            key=lambda plane: self._edges(plane, optics),
        )
        number = planes.index(best.index) + 1
        notes.info("kernel: plane %d has the strongest edges, and gives it to all", number)
        return best

    def _edges(self, plane: StoredImage, optics: Optics) -> float:
        seen, stated = plane.sample(self._most), self._restorer.stated
        with muted():
            missing = find_validity(seen, find_defects(seen, optics, stated)).missing
        data = filled(seen.data, missing)
        return float((local_mean(data, 1.0) - local_mean(data, 2.0)).square().mean())
