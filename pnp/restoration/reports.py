"""The report of a restoration, and its JSON file."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from pnp.errors import InputError
from pnp.model.optics import enlarged
from pnp.runtime.files import atomic

VERSION = 1
FAILURE = "the objective is not finite; check the weights, --strength and --sigma"


def check_like_result(
    name: str, shape: tuple[int, ...], observed: tuple[int, ...], scale: float
) -> None:
    """Both shapes are pages × C × H × W."""
    wanted = (*observed[:-2], *enlarged(observed[-2:], scale))
    if tuple(shape) != wanted:
        sizes = ["×".join(map(str, sides)) for sides in (shape, wanted)]
        raise InputError(
            f"{name} is {sizes[0]} (pages × channels × height × width), the result {sizes[1]}"
        )


def write_report(path: Path, report: dict[str, Any]) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic(path) as temporary:
        temporary.write_text(json.dumps(_finite(report), indent=1) + "\n", encoding="utf-8")


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
