"""Apply overrides, such as those of `--set KEY=VALUE`, to a scenario's tables before they are checked."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...models.errors import InputError, suggestion

# For each table, the groups of keys that exclude one another. Setting one key of a group removes the others.
_ALTERNATIVES = {
    "load": [("file", "steps", "cycle", "whole_cycle")],
    "plant": [("soh", "soh_range", "soh_samples")],
    "load.pv": [("file", "cycle")],
    "setpoint": [("shares", "currents_a"), ("voltage_v", "band_v")],
}


def parse_value(text: str) -> Any:
    """Parse a TOML value. Anything else is taken as text, so that names and paths need no quotes.

    The word `none` gives None, which removes the key.
    """
    try:
        return None if text.strip() == "none" else tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    overrides = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or not key.strip():
            raise InputError(f"--set {setting}: write it as KEY=VALUE, such as control.period_s=0.02")
        key, value = key.strip(), parse_value(text)
        # A shell completes paths from the working folder, so a file there wins over one beside the scenario.
        is_file_here = key.endswith(".file") and isinstance(value, str) and Path(value).is_file()
        overrides[key] = str(Path(value).absolute()) if is_file_here else value
    return overrides


def with_overrides(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of the tables with the overrides applied.

    Keys are dotted, such as `control.period_s`. An item of a list is chosen by its index (`packs.0` or
    `packs[0]`) or by its `name` (`packs.a`).
    """
    tables = copy.deepcopy(dict(data))
    for key, value in overrides.items():
        *path, last = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        node: Any = tables
        for part in path:
            node = node.setdefault(part, {}) if isinstance(node, dict) else node[_place(node, part, key)]
        if not isinstance(node, dict):
            node[_place(node, last, key)] = value
        elif value is None:
            node.pop(last, None)
        else:
            for alternatives in _ALTERNATIVES.get(".".join(path), ()):
                for alternative in alternatives if last in alternatives else ():
                    node.pop(alternative, None)
            node[last] = value
    return tables


def _place(node: Any, part: str, key: str) -> int:
    """Return the index of the list item that `part` names. `key` is the whole key, for messages."""
    if not isinstance(node, list):
        raise InputError(f"{key}: {part!r} is not inside a table or a list; shorten the key")
    names = [str(item.get("name", n) if isinstance(item, dict) else n) for n, item in enumerate(node)]
    if part in names:
        return names.index(part)
    if part.isdecimal() and int(part) < len(node):
        return int(part)
    raise InputError(f"{key}: the list has no item {part!r}; {suggestion(part, names)}")
