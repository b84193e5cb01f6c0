"""Which chemistry's defaults suit a physical model."""

import re
from collections.abc import Iterable

from ...models.cells.chemistry import CHEMISTRIES

# The layered oxides, whose OCV curves are too much alike to tell them apart, and how they are written.
_OXIDES = {"nmc": "nmc|ncm", "nca": "nca", "lco": "lco|licoo|lico", "nco": "nco"}


def choose_chemistry(by_ocv: str, descriptions: Iterable[str]) -> tuple[str, str]:
    """The chemistry, and a sentence on how it was chosen. `by_ocv` has the nearest OCV curve."""
    for text in descriptions if by_ocv in _OXIDES else ():
        words = re.findall("[a-z]+", text.lower())
        named = [name for name, forms in _OXIDES.items() if any(re.fullmatch(forms, word) for word in words)]
        if len(named) != 1:
            continue
        if named[0] in CHEMISTRIES:
            return named[0], f"The chemistry is {named[0]}, as the parameter set names it."
        return "nmc", f"The cathode is {named[0].upper()}, which has no defaults here, so nmc's are used."
    chemistry = "lto" if by_ocv == "lead-acid" else by_ocv  # a lithium-ion cell of 2 V has a titanate anode
    return chemistry, f"The chemistry is taken to be {chemistry}, from the OCV curve."
