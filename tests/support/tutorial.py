"""Reading a tutorial's code blocks, and checking the output that it shows against the real output."""

import re

import pytest

from tests.support import ROOT

_BLOCK = re.compile(r"(?:Save this as `([^`]+)`.*\n\n)?```(\w+)\n((?:.*\n)*?)```")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
VIRTUAL_ENVIRONMENT = "python3 -m venv .venv\nsource .venv/bin/activate\n"


def blocks_of(name):
    """The file that each block is to be saved as (or an empty name), its language and its text."""
    return _BLOCK.findall((ROOT / "docs" / "tutorials" / name).read_text("utf-8"))


def _words_and_numbers(line):
    return _NUMBER.sub("#", line).split(), [float(number) for number in _NUMBER.findall(line)]


def assert_shown(shown, printed):
    """Each line that a tutorial shows was printed, with the same words and with numbers within 2 %."""
    lines = [_words_and_numbers(line) for line in printed.splitlines()]
    for line in shown.splitlines():
        words, numbers = _words_and_numbers(line)
        assert (words, pytest.approx(numbers, rel=0.02)) in lines, f"{line!r} is not in:\n{printed}"
