"""Config files: one level of `key: value` in YAML or JSON, as people type it."""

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

_TIGHT_COLON = re.compile(r"^( *-{0,2}[A-Za-z][\w-]+ *):(?=[^\s/\\])", re.MULTILINE)
_CURLY_QUOTES = re.compile(r"(?<=[:,\[-] )[“„‘]([^\n]{0,4096}?)[”“’]")
_NOT_YAML = re.compile(r"^ *(```\w* *|//.*)$", re.MULTILINE)  # code fences and comments
_WINDOWS_PATH = re.compile(r'"([A-Za-z]:\\(?!\\)[^"\'\n]*)"')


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
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name.strip().lstrip("-"))
    return re.sub(r"[-\s]+", "_", words).lower()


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
    root = _compose(_tidy(text))
    if root is None:
        return []
    if not isinstance(root, yaml.MappingNode):
        raise Unusable("expected one 'key: value' a line, such as 'noise: 0.03'")
    remaining = MAX_VALUES

    def convert(node: yaml.Node, depth: int) -> object:
        nonlocal remaining
        remaining -= 1
        if remaining < 0 or depth > MAX_DEPTH:
            raise Unusable("the values are nested or repeated too much; write them out plainly")
        if isinstance(node, yaml.SequenceNode):
            return [convert(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            inner = {_key(key): convert(item, depth + 1) for key, item in node.value}
            if len(inner) < len(node.value):
                raise Unusable(f"line {node.start_mark.line + 1}: a key is set twice; keep one")
            return inner
        if node.tag.endswith(":null"):
            return None
        # JSON spells a character beyond the basic plane as two escapes, which YAML leaves apart.
        return node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace").strip()

    return [(_key(key), convert(item, 0), key.start_mark.line + 1) for key, item in root.value]


def _key(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise Unusable(f"line {node.start_mark.line + 1}: a key must be a plain name")
    return str(node.value)


def _tidy(text: str) -> str:
    """Mend the slips that have one meaning: tabs, `key:value`, curly quotes, Windows paths."""
    text = text.replace("\xa0", " ").expandtabs(4)
    text = _CURLY_QUOTES.sub(lambda match: json.dumps(match[1], ensure_ascii=False), text)
    text = _WINDOWS_PATH.sub(r"'\1'", text)
    text = _NOT_YAML.sub("", text)
    if text.lstrip().startswith("{"):
        return re.sub(r'(?m) //[^"\n]*$', "", text)
    return _TIGHT_COLON.sub(_space_after_key, text)


def _space_after_key(match: re.Match[str]) -> str:
    """An indented `motion:15,30` under `kernel:` is a value, and keeps its tight colon."""
    before = match.string[max(0, match.start() - 200) : match.start()].rstrip()
    is_value = match[1].startswith(" ") and before.endswith((":", ">", "|", ">-", "|-"))
    return match[0] if is_value else f"{match[1]}: "


def _compose(text: str) -> yaml.Node | None:
    try:
        documents = [d for d in yaml.compose_all(text, yaml.SafeLoader) if d.value != ""]
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        raise Unusable(
            f"line {line}: {error.problem}; write one 'key: value' a line, all equally indented"
        ) from None
    except RecursionError:
        raise Unusable("the values are nested too deeply; write them out plainly") from None
    if len(documents) > 1:
        raise Unusable("the file holds several documents; remove the '---' between them")
    return documents[0] if documents else None
