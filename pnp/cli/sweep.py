"""Flags that take several values, and each combination of those values with its label."""

from __future__ import annotations

import itertools
import os
import pkgutil
import re
from collections.abc import Mapping
from typing import Any

from pnp.priors import PRIORS, PRIORS_FLAGS
from pnp.solving.settings import PHILA

_PAIRS = ("bounds", "voxel", "kernel_step")  # one value of these holds a comma
_NUMBER = r"[-\d.e/ ]+"
_NEXT_KERNEL = re.compile(rf",(?!{_NUMBER}(?:[,+]|$)|\s*\w+\s*=)")  # a comma before no parameter
_NAMES = ("solver", "prior", "weights", "effort")  # whose values speak for themselves


def values_of(name: str, given: Any) -> list[Any]:
    """From a flag that was repeated or holds a list with commas, or from a config's list."""
    parts = given if isinstance(given, list) else [given]
    rows = name == "kernel" and any(isinstance(part, list) for part in parts)
    pair = name in _PAIRS and len(parts) == 2 and all(map(_is_number, parts))
    if rows or pair:
        return [given]
    values = []
    for part in parts:
        if not isinstance(part, str) or name in _PAIRS or os.path.exists(os.path.expanduser(part)):
            values.append(part)
        else:
            values += map(str.strip, re.split(_NEXT_KERNEL if name == "kernel" else ",", part))
    return values


def _is_number(part: object) -> bool:
    return part is None or bool(re.fullmatch(_NUMBER, str(part)))


def combinations(given: Mapping[str, Any], plain: str) -> dict[str, dict[str, Any]]:
    """Each is labelled by the flags that vary; if none does, by those given, or else as `plain`."""
    choices = {name: values_of(name, value) for name, value in given.items()}
    shown = [name for name, values in choices.items() if len(values) > 1]
    shown = shown or [name for name in choices if name != "device"]
    found = {}
    for values in itertools.product(*choices.values()):
        own = dict(zip(choices, values, strict=True))
        own = _for_its_prior(own) if "prior" in shown and len(choices["prior"]) > 1 else own
        words = (str(own[n]) if n in _NAMES else f"{n}={own[n]}" for n in shown if n in own)
        found[" ".join(words) or plain] = own
    return found


def _for_its_prior(keywords: dict[str, Any]) -> dict[str, Any]:
    """Where priors are compared, each gets only the flags that mean something to it."""
    if (place := PRIORS.get(str(keywords["prior"]).lower())) is None:
        return keywords
    taken = pkgutil.resolve_name(f"pnp.priors.{place}").flags
    taken += ("blocks",) * (keywords.get("solver") in PHILA)
    return {n: value for n, value in keywords.items() if n in taken or n not in PRIORS_FLAGS}
