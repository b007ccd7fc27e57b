"""Dataclasses whose fields are at once flags, config keys and Python keywords."""

from __future__ import annotations

import dataclasses
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pnp.errors import InputError
from pnp.io.config import read_config, unknown_key
from pnp.io.source import PathLike
from pnp.io.values import parse_integer, parse_number, parse_switch
from pnp.runtime.files import bundled

Parser = Callable[[Any], Any]


def setting(default: Any, parse: Parser, metavar: str, help: str) -> Any:
    """A field that `parse` checks and converts. An empty `metavar` makes it a switch."""
    metadata = {"parse": parse, "metavar": metavar, "help": help}
    return dataclasses.field(default=default, metadata=metadata)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@dataclasses.dataclass(frozen=True)
class Settings:
    """Parses every field on construction. None stands for the default."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            try:
                value = field.default if value is None else field.metadata["parse"](value)
            except InputError as error:
                raise InputError(f"{flag(field.name)}: {error!s:.300}") from None
            object.__setattr__(self, field.name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in dataclasses.fields(cls)]

    @classmethod
    def given(cls, keywords: Mapping[str, Any], config: PathLike | None) -> dict[str, Any]:
        """The values in a config file or a preset, with `keywords` on top; None is left out."""
        switches = [
            field.name
            for field in dataclasses.fields(cls)
            if field.metadata["parse"] is parse_switch and field.default is not False
        ]
        names = cls.names() + [f"no_{name}" for name in switches]
        stored = {} if config is None else read_config(_find_config(config), names)
        values = {}
        for name, value in (*stored.items(), *keywords.items()):
            if name not in names:
                raise unknown_key(name, names)
            if value is not None and name in cls.names():
                values[name] = value
            elif value is not None:
                values[name.removeprefix("no_")] = not parse_switch(value)
        return values


def _find_config(config: PathLike) -> Path:
    preset = bundled("configs") / f"{config}.yaml"
    return preset if not os.path.exists(config) and os.path.isfile(preset) else Path(config)


def choice(*choices: str) -> Parser:
    def parse(value: object) -> str:
        if (word := str(value).strip().lower()) not in choices:
            raise InputError(f"expected one of {', '.join(choices)}; got {value!r}")
        return word

    return parse


def integer(least: int, most: int = 2**62) -> Parser:
    def parse(value: object) -> int:
        if not least <= (count := parse_integer(value)) <= most:
            bound = f"at least {least}" if count < least else f"at most {most}"
            raise InputError(f"expected {bound}; got {value}")
        return count

    return parse


def number(least: float = 0, most: float = 1e12, *, positive: bool = False) -> Parser:
    def parse(value: object) -> float:
        amount = parse_number(value)
        if positive and amount <= 0:
            raise InputError(f"expected a positive number; got {value}")
        if not least <= amount <= most:
            raise InputError(f"expected a number from {least:g} to {most:g}; got {value}")
        return amount

    return parse


def word_or(word: str, other: Parser) -> Parser:
    """Takes `word` as it is, and anything else through `other`."""

    def parse(value: object) -> Any:
        if isinstance(value, str) and value.strip().lower() == word:
            return word
        try:
            return other(value)
        except InputError as error:
            raise InputError(f"{error} (or say {word})") from None

    return parse


def listed(each: Parser) -> Parser:
    """Takes a list, or text such as 64,128."""

    def parse(value: object) -> tuple[Any, ...]:
        parts = value if isinstance(value, list | tuple) else str(value).replace(",", " ").split()
        if not parts:
            raise InputError("expected at least one value")
        return tuple(map(each, parts))

    return parse


integers = listed(integer(1, 100_000))


def path(value: object) -> Path:
    if not isinstance(value, str | os.PathLike) or not str(value) or "\0" in str(value):
        raise InputError(f"expected a path; got {value!r}")
    return Path(os.path.expanduser(value))


def anything(value: object) -> object:
    """For a value that is checked when it is loaded."""
    return value
