"""Reading TOML files into validated sections. Each error gives the file, the key and how to fix it."""

import codecs
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, Strict, ValidationError, model_validator

from .errors import InputError, suggestion, unreadable

MAX_TOML_BYTES = 16 << 20

# Numbers are strict, so that `true` or "1,5" is never taken for a number.
Number = Annotated[float, Strict()]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Fraction = Annotated[Number, Field(ge=0, le=1)]
Count = Annotated[int, Strict(), Field(ge=1)]

_BOUNDS = {
    "less_than_equal": "must not be above the limit of",
    "less_than": "must be below",
    "greater_than_equal": "must be at least",
    "greater_than": "must be greater than",
}


class Section(BaseModel):
    """A table of a file. It is immutable, its numbers are finite, and it refuses unknown keys.

    A validator reports a mistake by raising `ValueError`. `parse` adds the file and the key to the message.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            for key in data:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}; {suggestion(str(key), cls.model_fields)}")
        return data


S = TypeVar("S", bound=Section)


def parse(section: type[S], data: Mapping[str, Any], source: str) -> S:
    """Check `data` against `section`. `source` names the file in the error."""
    try:
        return section.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
        place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
        parts = (source, place.removeprefix("."), _explain(fault))
        raise InputError(": ".join(part for part in parts if part)) from None


def _explain(fault: Mapping[str, Any]) -> str:
    if fault["type"] == "missing":
        return "this key is required; add it"
    if fault["type"] == "value_error":
        return str(fault["ctx"]["error"])
    if fault["type"] in _BOUNDS:
        (limit,) = fault["ctx"].values()
        return f"{_BOUNDS[fault['type']]} {_number(limit)}, got {_number(fault['input'])}"
    if fault["type"] in ("too_long", "string_too_long", "too_short", "string_too_short"):
        return _explain_length(fault)
    in_toml_words = {"tuple_type": "should be a list", "model_type": "should be a table"}
    expected = in_toml_words.get(fault["type"], fault["msg"].removeprefix("Input "))
    return f"{expected}, got {fault['input']!r:.60}"


def _explain_length(fault: Mapping[str, Any]) -> str:
    count, things = len(fault["input"]), "characters" if isinstance(fault["input"], str) else "entries"
    if limit := fault["ctx"].get("max_length"):
        return f"has {count:,} {things}, more than the limit of {limit:,}; shorten it"
    if count == 0 and fault["ctx"]["min_length"] == 1:
        return "must not be empty"
    return f"needs at least {fault['ctx']['min_length']} {things}, got {count}"


def _number(value: Any) -> str:
    """Format a number as a user would type it: 1000000, not 1e+06 or 1000000.0."""
    return f"{value:.15g}" if isinstance(value, float) else f"{value!r:.60}"


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file in any encoding that a Windows editor may have given it."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TOML_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(raw) > MAX_TOML_BYTES:
        raise InputError(
            f"{path}: the file is larger than the limit of {MAX_TOML_BYTES >> 20} MB for a TOML file; check "
            "that this is the right file"
        )
    try:
        return tomllib.loads(_decode(raw).replace("\r\n", "\n").replace("\r", "\n"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: the file is not valid TOML: {error}") from None


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def read_versioned(path: Path, newest: int) -> dict[str, Any]:
    """Read a TOML file and remove its `format` key. An empty file or an unknown format is refused."""
    data = without_format(read_toml(path), newest, str(path))
    if not data:
        raise InputError(
            f"{path}: the file is empty, or has no key other than format; add its keys, or name another file"
        )
    return data


def without_format(data: Mapping[str, Any], newest: int, source: str) -> dict[str, Any]:
    """Return `data` without its `format` key, after checking that the format is from 1 to `newest`."""
    version = data.get("format", 1)
    if type(version) is not int or not 1 <= version <= newest:
        raise InputError(
            f"{source}: format: this release reads format {'1 to ' * (newest > 1)}{newest}, got {version!r}; "
            "correct it, or upgrade multipack"
        )
    return {key: value for key, value in data.items() if key != "format"}
