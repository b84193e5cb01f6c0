"""What a release has promised. Lines may be added to `samples/interface.txt`, and none removed or changed.

python -m tests.project.test_promises >> tests/samples/interface.txt    # adds what is new
"""

import dataclasses
import inspect
from importlib import import_module

import pytest
import typer.main

from multipack.scenarios import Scenario
from multipack.scenarios.cli import app
from tests.support import SAMPLES

PROMISED = SAMPLES / "interface.txt"
PUBLIC = ("models", "estimators", "supervisor", "supervisor.hardware", "scenarios", "scenarios.tables")


def arguments(name, function):
    """A positional argument keeps its place as well as its name."""
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name not in ("self", "cls"):
            yield f"{name}({each.name})" + f" at {place}" * (each.kind is not each.KEYWORD_ONLY)


def interface():
    for package in PUBLIC:
        module = import_module(f"multipack.{package}")
        for name in module.__all__:
            thing, name = getattr(module, name), f"{package}.{name}"
            yield name
            if inspect.isfunction(thing) or dataclasses.is_dataclass(thing):
                yield from arguments(name, thing)
    for command, parsed in typer.main.get_command(app).commands.items():
        yield f"multipack {command}"
        flags = (flag for each in parsed.params for flag in (*each.opts, *each.secondary_opts))
        yield from (f"multipack {command} {flag}" for flag in flags if flag.startswith("-"))
    schema = Scenario.model_json_schema()
    for table in (schema, *schema["$defs"].values()):
        yield from (f"key {key}" for key in table.get("properties", ()))


def test_no_export_argument_flag_or_key_has_gone():
    assert set(PROMISED.read_text().splitlines()) - set(interface()) == set()


def test_nothing_is_promised_unawares():
    assert set(interface()) - set(PROMISED.read_text().splitlines()) == set()


@pytest.mark.parametrize("path", sorted((SAMPLES / "scenarios-1").glob("*.toml")), ids=lambda path: path.stem)
def test_a_scenario_of_format_1_opens(path):
    assert Scenario.open(path).packs


if __name__ == "__main__":
    print(*sorted(set(interface()) - set(PROMISED.read_text().splitlines())), sep="\n")
