import json
import math

import pytest

from multipack.estimators.physical.bpx_file import read_bpx
from multipack.models import InputError


def text_with(value):
    contents = {"Header": {"Title": "Zelle für 25 °C"}, "Parameterisation": {"Anode": {"OCP [V]": value}}}
    return json.dumps(contents, ensure_ascii=False)


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "cell.json").write_text(text, encoding=encoding)
        return read_bpx(tmp_path / "cell.json")

    return read


def test_an_expression_keeps_its_value(read):
    written = " -2 ** x + 3e-1*exp(-(x - 1) ** 2) /\n (4 - tanh(+x)) \N{EN DASH} cosh(x)"
    kept = read(text_with(written))["Parameterisation"]["Anode"]["OCP [V]"]
    expected = -(2**0.3) + 0.3 * math.exp(-0.49) / (4 - math.tanh(0.3)) - math.cosh(0.3)
    assert eval(kept, vars(math) | {"x": 0.3}) == pytest.approx(expected)


def test_a_tower_of_powers_overflows_at_once(read):
    with pytest.raises(OverflowError):
        eval(read(text_with("9 ** 9 ** 9 ** 9"))["Parameterisation"]["Anode"]["OCP [V]"])


@pytest.mark.parametrize(
    "value", ["print(1)", "exp(chr(49))", "x.real", "y", "x ^ 2", "exp(x, 2)", "0,5", "2 x", "", ["id(x)"]]
)
def test_anything_but_arithmetic_is_refused(read, value):
    with pytest.raises(InputError, match=r"Parameterisation > Anode > OCP \[V\]: .* not a BPX expression"):
        read(text_with(value))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_encodings_and_a_quoted_number_are_read(read, encoding):
    assert read(text_with("0.5"), encoding) == json.loads(text_with(0.5))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "line 1, column 1: is not valid JSON"),
        (text_with(1)[:-2], "not valid JSON"),
        ("[1]", "not a BPX file"),
        ('{"Header": {}, "Parameterisation": 3}', "not a BPX file"),
        ('{"Header": 1, "Header": 2}', "'Header' has two values"),
        (text_with(math.nan), "is NaN; give a finite number"),
        (text_with(True), "is true; give a finite number"),
        (text_with("-" * 5000 + "x"), "nested too deeply|not a BPX expression"),
        ("[" * 100_000, "nested too deeply"),
        ("1" * 5000, "too many digits"),
    ],
    ids=range(10),
)
def test_a_damaged_file_is_named(read, text, message):
    with pytest.raises(InputError, match=f"cell.json: .*({message})"):
        read(text)
