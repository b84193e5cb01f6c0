"""The options that override the reader's guesses, and the reader's limits."""

import codecs
from typing import Literal

from pydantic import Field, field_validator

from ...models.errors import suggestion
from ...models.schema import Count, Section
from .units import CANONICAL, UNITS, find_unit

MAX_BYTES = 512 << 20
MAX_ROWS = 5_000_000
MAX_COLUMNS = 4096
MAX_HEADER_LINE = 2000

Sign = Literal["discharge-positive", "charge-positive"]
DateOrder = Literal["dmy", "mdy", "ymd"]
EnergyKind = Literal["counter", "interval-start", "interval-end"]

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_QUANTITY_NAMES = {name: quantity for quantity, name in CANONICAL.items()}


class TableOptions(Section):
    """Options that override the table reader's guesses. The reader guesses whatever is left out.

    The quantities are time, current, voltage, power, energy, speed, temperature, ah and frequency. A quantity
    may also be given by the name of its standard column, such as `current_a` for `current`.

    Attributes:
        columns: The column of each quantity: a title, a number from 1, or "none" to leave the quantity out. A
            current, a power or an energy may be a sum of columns, such as "A + B - C". The key "state" names
            a column that says whether each row is a charge or a discharge.
        units: The unit of each quantity, such as `{"current": "mA"}`.
        sign: The direction that is positive in the file: "discharge-positive" or "charge-positive".
        separator: The character between columns, or "tab", "space", "comma" or "semicolon".
        decimal: The decimal mark, "." or ",".
        encoding: The encoding of a text file, such as "cp1252".
        header_line: The line that holds the titles, counted from 1, or 0 if there are no titles.
        sheet: The name of the sheet to read from a workbook.
        date_order: The order in a date such as 01/02/03: "dmy", "mdy" or "ymd".
        skip_bad_rows: Treat unreadable cells as empty, skip rows that do not fit the titles, and leave out a
            counter's false jumps. Otherwise each of these is an error.
        energy: How to read a meter's energy. "counter" is a running total. "interval-start" and
            "interval-end" are the energy of the interval that starts or ends at each row's time.
    """

    columns: dict[str, str | Count] = Field(default_factory=dict)
    units: dict[str, str] = Field(default_factory=dict)
    sign: Sign | None = None
    separator: str | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None
    header_line: int | None = Field(default=None, ge=0, le=MAX_HEADER_LINE, strict=True)
    sheet: str | None = None
    date_order: DateOrder | None = None
    skip_bad_rows: bool = False
    energy: EnergyKind | None = None

    @field_validator("columns")
    @classmethod
    def _known_quantities(cls, columns: dict[str, str | int]) -> dict[str, str | int]:
        return {_quantity(key, [*UNITS, "state"]): title for key, title in columns.items()}

    @field_validator("units")
    @classmethod
    def _known_units(cls, units: dict[str, str]) -> dict[str, str]:
        checked = {}
        for key, text in units.items():
            quantity = _quantity(key, list(UNITS))
            unit = find_unit(quantity, text)
            if unit is None:
                known = ", ".join(UNITS[quantity])
                raise ValueError(f"{text!r} is not a unit of {quantity}; choose from {known}")
            checked[quantity] = unit
        return checked

    @field_validator("separator")
    @classmethod
    def _one_character(cls, text: str | None) -> str | None:
        separator = text and _SEPARATOR_NAMES.get(text.lower(), text)
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise ValueError(f"should be one character, 'tab' or 'space', got {text!r}")
        return separator

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        if name is None:
            return None
        try:
            "a".encode(name)
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {name!r}; try utf-8, utf-16, cp1252 or gb18030") from None
        return codecs.lookup(name).name

    def leaves_out(self, quantity: str) -> bool:
        """Return whether `columns` gives "none" for a quantity, such as "voltage"."""
        return str(self.columns.get(quantity, "")).lower() == "none"

    def spell(self, key: str, value: str | None = None) -> str:
        """Return an option as the user would type it on the command line, for a message.

        For example, `spell("units.time", "min")` returns `--unit time=min`.

        Args:
            key: The name of a field, followed by a dot and a quantity for `columns` and `units`.
            value: The option's value, or None for a flag.
        """
        name, _, quantity = key.partition(".")
        if quantity:
            return f"--{name.removesuffix('s')} {quantity}={value}"
        return f"--{name.replace('_', '-')}" + ("" if value is None else f" {value}")


def _quantity(key: str, known: list[str]) -> str:
    quantity = _QUANTITY_NAMES.get(key.lower(), key.lower())
    if quantity not in known:
        raise ValueError(f"unknown quantity {key!r}; {suggestion(key, known)}")
    return quantity
