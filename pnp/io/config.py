"""Config files: one level of `key: value` in YAML or JSON."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Iterable

import yaml

from pnp.errors import InputError, notes
from pnp.io.source import PathLike, Unusable, read_text, reading
from pnp.io.values import parse_integer

VERSION = 1
MAX_BYTES = 10**6
MAX_VALUES = 200_000
MAX_DEPTH = 8
_SURROGATES = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}")
_TOO_MUCH = "the values are too many, or nested or repeated too much; put arrays in files"


def read_config(path: PathLike, keys: Iterable[str]) -> dict[str, object]:
    """The file's settings by underscored key. Scalars stay strings; null is `None`."""
    known = {_canonical(key): key.replace("-", "_") for key in keys}
    settings: dict[str, object] = {}
    with reading(path, "config") as file:
        entries = _entries(read_text(file, MAX_BYTES))
        if not entries:
            notes.warning(f"{path}: the config sets nothing")
        _check_version(entries)
        lines: dict[str, int] = {}
        for name, value, line in entries:
            key = _canonical(name)
            if key in lines:
                raise Unusable(f"{name!r} is set on lines {lines[key]} and {line}; keep one")
            lines[key] = line
            if key in known:
                settings[known[key]] = value
            elif key != "version":
                raise Unusable(f"line {line}: {unknown_key(name, known.values())}")
    return settings


def unknown_key(name: str, keys: Iterable[str]) -> InputError:
    """The error for a key that is not among `keys`, with the nearest one that is."""
    choices, key = sorted(keys), _canonical(name)[:80]
    near = difflib.get_close_matches(key, choices, n=1, cutoff=0.65) or [
        choice for choice in choices if set(choice.split("_")) & set(key.split("_"))
    ]
    remedy = f"did you mean {near[0]!r}?" if near else f"the keys are {', '.join(choices)}"
    return InputError(f"unknown key {name[:80]!r}; {remedy}")


def _canonical(name: str) -> str:
    return re.sub(r"[-\s]+", "_", name.strip().lstrip("-")).lower()


def _check_version(entries: list[tuple[str, object, int]]) -> None:
    for name, value, _ in entries:
        if _canonical(name) == "version":
            try:
                version = parse_integer(value)
            except InputError:
                version = 0
            if version > VERSION:
                raise Unusable(
                    f"config version {version} is newer than this release reads ({VERSION}); "
                    "upgrade pnp-restore"
                )
            if version < 1:
                raise Unusable(f"the version is not valid; write 'version: {VERSION}'")


def _entries(text: str) -> list[tuple[str, object, int]]:
    """The key, value and line number of each setting."""
    root = _compose(text.replace("\xa0", " ").expandtabs(4))
    if root is None:
        return []
    if not isinstance(root, yaml.MappingNode):
        raise Unusable("expected one 'key: value' a line, such as 'noise: 0.03'")
    remaining = MAX_VALUES

    def convert(node: yaml.Node, depth: int) -> object:
        nonlocal remaining
        remaining -= 1
        if remaining < 0 or depth > MAX_DEPTH:
            raise Unusable(_TOO_MUCH)
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            inner = {_key(key): convert(item, depth + 1) for key, item in node.value}
            if len(inner) < len(node.value):
                raise Unusable(f"line {node.start_mark.line + 1}: a key is set twice; keep one")
            return inner
        return None if node.tag.endswith(":null") else node.value.strip()

    return [(_key(key), convert(item, 0), key.start_mark.line + 1) for key, item in root.value]


def _key(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise Unusable(f"line {node.start_mark.line + 1}: a key must be a plain name")
    return str(node.value)


def _compose(text: str) -> yaml.Node | None:
    # JSON spells a character beyond the basic plane as two escapes, which libyaml refuses.
    text = _SURROGATES.sub(lambda pair: json.loads(f'"{pair[0]}"'), text)
    try:
        depth = 0  # is counted first, because composing recurses without a limit
        for count, event in enumerate(yaml.parse(text, yaml.CSafeLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent)
            depth -= isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_DEPTH or count > 2 * MAX_VALUES:
                raise Unusable(_TOO_MUCH)
        documents = [d for d in yaml.compose_all(text, yaml.CSafeLoader) if d.value != ""]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise Unusable(
            f"line {line}: {error.problem}; write one 'key: value' a line, all equally indented"
        ) from None
    if len(documents) > 1:
        raise Unusable("the file holds several documents; remove the '---' between them")
    return documents[0] if documents else None
