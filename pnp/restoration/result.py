"""What `pnp.restore` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from pnp.errors import InputError
from pnp.io.figures import check_figure
from pnp.io.settings import path
from pnp.io.source import PathLike
from pnp.restoration.comparison import Comparison
from pnp.restoration.kernels import kernel_of
from pnp.restoration.plot import SIZE, draw, save_plot, thumbnail

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Restoration:
    """The image, in the input's layout, type and units, and what `--report` would write."""

    image: Any
    report: dict[str, Any]
    _comparison: Comparison | None = field(default=None, compare=False)

    @property
    def stop_reason(self) -> str:
        return self.report["stop_reason"]

    @property
    def kernel(self) -> np.ndarray | None:
        """The kernel, if it was estimated or refined: h×w, or R×C×h×w for a grid. A batch adds a
        first axis."""
        return kernel_of(self.report)

    @property
    def history(self) -> list[dict[str, float]]:
        return self.report["history"]

    def plot(self, file: PathLike | None = None) -> Figure | None:
        """Show the first image before and after, where they differ most, and the convergence.

        With a `file`, that is written instead. A figure that stays open is returned."""
        if self._comparison is None:
            raise InputError("only a result of pnp.restore can be plotted")
        if file is not None:
            check_figure(path(file))
            save_plot(path(file), self._comparison, self.report)
            return None
        import matplotlib.pyplot as plt

        drawing = plt.figure(figsize=SIZE, layout="constrained")
        draw(drawing, self._comparison, self.report)
        if plt.get_backend().lower() != "agg":
            plt.show()
        return drawing if plt.fignum_exists(drawing.number) else None

    def __repr__(self) -> str:
        report, kind = self.report, str(self.image.dtype).removeprefix("torch.")
        facts = [report["task"], f"{'×'.join(map(str, self.image.shape))} {kind}"]
        facts.append(f"{self.stop_reason} in {report['seconds']:.1f} s")
        if "psnr" in report:
            facts.append(f"PSNR {report['psnr']:.2f} dB")
        if count := len(report["warnings"]):
            facts.append(f"{count} warning{'s' * (count > 1)}")
        return f"<Restoration: {', '.join(facts)}>"

    def _repr_png_(self) -> bytes | None:
        """A notebook shows the first image."""
        return None if self._comparison is None else thumbnail(self._comparison.after[0])
