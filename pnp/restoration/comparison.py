"""A result beside its input: the region that was asked for, and what has changed."""

from __future__ import annotations

from dataclasses import dataclass

import torch.nn.functional as F
from torch import Tensor

from pnp.estimation.levels import contrast
from pnp.estimation.samples import some_values
from pnp.execution.stored import StoredImage
from pnp.operators import Box
from pnp.solving.outcome import Result
from pnp.solving.quality import scores

_STRIP = 1 << 20  # samples compared at a time
_UNSEEN = 1 / 255  # of the contrast
_SHOWN = {2: 1024, 3: 128}  # the side that is shown of an image in windows, by its number of axes


@dataclass(frozen=True)
class Comparison:
    """The result `after` of a `region` of the image `before`. An operator's data are no image."""

    before: StoredImage | None
    region: Box | None
    after: Tensor

    def images(self, middle: bool = False) -> tuple[Tensor | None, Tensor]:
        """Before and after as C×(Z×)H×W, or only the `middle` of each."""
        if self.before is None:
            return None, self.after[0]
        box, after, sizes = self.region, self.after, self.before.blank.shape[2:]
        if middle:
            reach = _SHOWN[len(sizes)] // 2
            box = Box.spanning((max(n // 2 - reach, 0), min(n // 2 + reach, n)) for n in sizes)
            after = box.times(self.before.scale).of(after)
        return self.before.cut(box, alone=True).data[0], after[0]


def cropped(result: Result, image: StoredImage, box: Box, region: Box) -> Result:
    """The `region` of a result for the `box` round it, and its own scores."""
    pixels = region.within(box).times(image.scale).of(result.image).contiguous()
    reference = image.cut(region).to(pixels.device).reference
    return Result(pixels, result.report | scores(pixels, reference))


def is_changed(image: StoredImage, result: Tensor, region: Box | None) -> bool:
    """Whether any pixel has moved far enough to be seen."""
    whole = region or Box.whole(image.blank.shape[2:])
    if result.shape != (*image.blank.shape[:2], *whole.shape):
        return True
    *planes, (top, bottom), columns = whole.spans
    step = max(_STRIP * (bottom - top) // result.numel(), 1)
    for row in range(top, bottom, step):
        strip = Box.spanning([*planes, (row, min(row + step, bottom)), columns])
        before, after = image.cut(strip, alone=True), strip.within(whole).of(result)
        if not before.data.isnan().equal(after.isnan()):
            return True
        unseen = _UNSEEN * contrast(some_values(after.nan_to_num(), None))[1]
        unseen = max(unseen, 0.5 / 255 * before.source.encoded)
        if ((before.data - after).abs() > unseen).any():
            return True
    return False


def most_changed(before: Tensor, after: Tensor, side: int) -> tuple[int, int]:
    """The corner in `before` of the square in which two C×H×W images differ most."""
    plain = F.interpolate(before[None].nan_to_num(), after.shape[-2:], mode="bicubic")[0]
    change = plain.sub_(after.nan_to_num().to(plain)).square_().sum(0, keepdim=True)
    step, (height, width) = max(side // 4, 1), before.shape[-2:]
    squares = F.avg_pool2d(F.adaptive_avg_pool2d(change, (height, width)), side, step)
    row, column = divmod(int(squares.argmax()), squares.shape[-1])
    return row * step, column * step
