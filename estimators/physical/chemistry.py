"""Choosing the chemistry whose defaults suit a physical model."""

import re
from collections.abc import Iterable

from ...models.cells.chemistry import CHEMISTRIES

# The layered oxides and their spellings. Their OCV curves are too much alike to tell them apart, so they are
# recognised by name.
_OXIDES = {"nmc": "nmc|ncm", "nca": "nca", "lco": "lco|licoo|lico", "nco": "nco"}


def choose_chemistry(by_ocv: str, descriptions: Iterable[str]) -> tuple[str, str]:
    """Return the chemistry, and a sentence on how it was chosen. `by_ocv` has the nearest OCV curve."""
    for text in descriptions if by_ocv in _OXIDES else ():
        words = re.findall("[a-z]+", text.lower())
        named = [name for name, forms in _OXIDES.items() if any(re.fullmatch(forms, word) for word in words)]
        if len(named) != 1:
            continue
        if named[0] in CHEMISTRIES:
            return named[0], f"The chemistry is {named[0]}, because the parameter set names it."
        return "nmc", (
            f"The cathode is {named[0].upper()}, for which multipack has no defaults, so the defaults of "
            "nmc are used."
        )
    chemistry = "lto" if by_ocv == "lead-acid" else by_ocv  # A lithium-ion cell of 2 V has a titanate anode.
    return chemistry, f"The chemistry is taken to be {chemistry}, from the OCV curve."
