"""Flags made from a `Settings` dataclass."""

from __future__ import annotations

import argparse
import dataclasses
import difflib
from collections.abc import Collection, Mapping
from typing import Any, NoReturn, TypeVar

from pnp.errors import InputError
from pnp.io.settings import Settings, flag

S = TypeVar("S", bound=Settings)


class Parser(argparse.ArgumentParser):
    """Raises one-line errors. It takes no abbreviations, which a later flag would break."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        known, rest = super().parse_known_args(args, namespace)
        if rest and rest[0].startswith("-"):
            name = rest[0].split("=")[0]
            close = difflib.get_close_matches(name, self._option_string_actions, 1)
            self.error(f"unknown flag {name}" + (f"; did you mean {close[0]}?" if close else ""))
        return known, rest


def add_settings(
    parser: argparse.ArgumentParser,
    settings: type[Settings],
    groups: Mapping[str, str] | None = None,
    repeated: Collection[str] = (),
) -> None:
    """A flag for each field with a help text, and `--config`. A flag that is not given is None.

    `groups` has the help's headings, each with the names of its fields. A flag that may be
    `repeated` gives a list."""
    places: dict[str, Any] = {}
    for title, members in (groups or {}).items():
        places |= dict.fromkeys(members.split(), parser.add_argument_group(title))
    for field in dataclasses.fields(settings):
        if not field.metadata["help"]:
            continue
        names = ["-o", "--output"] if field.name == "output" else [flag(field.name)]
        metavar, text = field.metadata["metavar"], field.metadata["help"].replace("%", "%%")
        if field.default is not None and field.default is not False:
            shown = f"{field.default:.4g}" if isinstance(field.default, float) else field.default
            shown = ",".join(map(str, shown)) if isinstance(shown, tuple) else shown
            text += f" (default: {'on' if shown is True else shown})"
        place = places.get(field.name, parser)
        if metavar:
            action = "append" if field.name in repeated else "store"
            place.add_argument(*names, action=action, metavar=metavar, help=text)
        elif field.default is False:
            place.add_argument(*names, action="store_true", default=None, help=text)
        else:
            place.add_argument(*names, action=argparse.BooleanOptionalAction, help=text)
    parser.add_argument(
        "--config", metavar="FILE", help="YAML with these keys, or a preset's name; flags win"
    )


def keywords(arguments: argparse.Namespace, settings: type[Settings]) -> dict[str, Any]:
    return {name: getattr(arguments, name, None) for name in settings.names()}


def read_settings(arguments: argparse.Namespace, settings: type[S]) -> S:
    """The config file's values, with the flags on top."""
    return settings(**settings.given(keywords(arguments, settings), arguments.config))
