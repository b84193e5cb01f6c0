"""`--set KEY=VALUE`: change a scenario's tables before they are checked."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ...models.errors import InputError, suggestion

# Setting one of these replaces the others.
_ALTERNATIVES = {
    "load": [("file", "steps", "cycle", "whole_cycle")],
    "plant": [("soh", "soh_range", "soh_samples")],
    "load.pv": [("file", "cycle")],
    "setpoint": [("shares", "currents_a"), ("voltage_v", "band_v")],
}


def parse_value(text: str) -> Any:
    """A TOML value; anything else is text, so that names and paths need no quotes. `none` removes a key."""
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
        # A shell completes paths from the working folder, so that comes first.
        is_file_here = key.endswith(".file") and isinstance(value, str) and Path(value).is_file()
        overrides[key] = str(Path(value).absolute()) if is_file_here else value
    return overrides


def with_overrides(data: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Keys are dotted. An item of a list is named by its place (`packs.0`, `packs[0]`) or its `name`."""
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
            for rivals in _ALTERNATIVES.get(".".join(path), ()):
                for rival in rivals if last in rivals else ():
                    node.pop(rival, None)
            node[last] = value
    return tables


def _place(node: Any, part: str, key: str) -> int:
    if not isinstance(node, list):
        raise InputError(f"{key}: {part!r} is not inside a table or a list; shorten the key")
    names = [str(item.get("name", n) if isinstance(item, dict) else n) for n, item in enumerate(node)]
    if part in names:
        return names.index(part)
    if part.isdecimal() and int(part) < len(node):
        return int(part)
    raise InputError(f"{key}: the list has no item {part!r}; {suggestion(part, names)}")
