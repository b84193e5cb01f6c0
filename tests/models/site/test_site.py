"""Site and scenario files."""

import codecs

import pytest

from multipack.models import InputError, Site
from multipack.models.cells.chemistry import CHEMISTRIES
from multipack.scenarios import Scenario
from multipack.scenarios.definition.overrides import parse_settings, with_overrides
from multipack.scenarios.examples import example_files
from tests.support import ROOT
from tests.support.sites import pack, steps, tables

SAMPLE = ROOT / "tests/samples" / "site-1.toml"


def test_a_stored_site_of_format_1_opens_whole():
    scenario = Scenario.open(SAMPLE)
    assert [p.modules for p in scenario.packs] == [22, 18]
    assert scenario.cells["sheet"].ocv.voltage_v == (3.0, 3.7, 4.18)
    assert scenario.packs[1].groups[1].bridge == "full"
    assert (scenario.control.stages, scenario.plant.packs["b"].soh) == (3, 0.8)
    assert (scenario.setpoint.shares, scenario.events[0].voltage_v) == ((0.55, 0.45), 700.0)
    assert Site.from_file(SAMPLE).link == scenario.link


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_saved_on_windows_opens(tmp_path, encoding):
    text = SAMPLE.read_text().replace('name = "a"', 'name = "Süd"').replace("\n", "\r\n")
    (tmp_path / "site.toml").write_bytes(codecs.encode(text, encoding))
    assert Site.from_file(tmp_path / "site.toml").packs[0].name == "Süd"


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("link.voltge_v=700", ["link", "'voltge_v'", "did you mean 'voltage_v'"]),
        ("cells.sheet.capacity_ah=-5", ["cells.sheet.capacity_ah", "greater than 0", "-5"]),
        ("cells.sheet.capacity_ah=nan", ["cells.sheet.capacity_ah", "finite"]),
        ("cells.sheet.capacity_ah=true", ["cells.sheet.capacity_ah", "number"]),
        ("cells.sheet.chemistry=nmcc", ["unknown chemistry", "'nmc'"]),
        ("cells.sheet.ocv={soc=[0,1],voltage_v=[3,3.5,4]}", ["ocv", "3 values", "soc has 2"]),
        ("cells.sheet.ocv={soc=[0,1],voltage_v=[4,3]}", ["ocv", "must rise"]),
        ("link={voltage_v=1200}", ["pack 'a' cannot reach 1200 V"]),
        ("link.max_voltage_v=700", ["link", "must be below max_voltage_v"]),
        ("setpoint.shares=[0.5,0.4]", ["shares must sum to 1, got 0.9"]),
        ("setpoint.shares=[0.5,0.25,0.25]", ["shares must have 2 numbers, got 3"]),
        ("events=[{time_s=1,voltage_v=900}]", ["events[0]", "above link.max_voltage_v"]),
        ("packs.b.name=a", ["packs[1].name", "used twice"]),
        ("packs.b.name=load", ["packs[1]", "choose another"]),
        ("packs.b.cell=shet", ["unknown cell 'shet'", "'sheet'"]),
        ("packs.b.cell=gone.toml", ["gone.toml", "cannot be read"]),
        ("packs.a.groups.0.modules=300", ["309 modules", "limit is 256"]),
        ("plant.packs.c.soh=0.8", ["plant.packs", "unknown pack 'c'"]),
        ("control.period_s=60", ["control.period_s", "10"]),
        ("format=2", ["format", "reads format 1"]),
        ("load=none", ["load", "required"]),
    ],
)
def test_a_mistake_gets_one_line_with_the_file_the_place_and_the_mend(setting, words):
    data = with_overrides(tables(load=steps((1, 10))), parse_settings([setting]))
    with pytest.raises(InputError) as error:
        Scenario.from_dict(data, source="rack.toml")
    message = str(error.value)
    assert message.startswith("rack.toml: ")
    assert "\n" not in message
    assert all(word in message for word in words), message


@pytest.mark.parametrize("chemistry", CHEMISTRIES)
def test_a_chemistry_scales_with_the_capacity(chemistry):
    cells = {
        name: {"chemistry": chemistry, "capacity_ah": size} for name, size in (("sheet", 10), ("big", 40))
    }
    small, big = Site.from_dict(tables(cells=cells, link={"voltage_v": 400})).cells.values()
    assert big.r0_ohm == pytest.approx(small.r0_ohm / 4)
    assert big.rc[0].r_ohm == pytest.approx(small.rc[0].r_ohm / 4)
    assert big.max_charge_a == pytest.approx(4 * small.max_charge_a)
    assert small.min_voltage_v < small.ocv.voltage_v[0] < small.ocv.voltage_v[-1] < small.max_voltage_v


def test_a_cell_file_is_found_beside_the_site_and_may_be_overridden(tmp_path):
    (tmp_path / "c.toml").write_text("format = 1\ncapacity_ah = 7.0\nr0_ohm = 0.01\n")
    data = tables(
        cells={"sheet": {"file": "c.toml", "r0_ohm": 0.02}}, packs=[pack("a"), pack("b", cell="c.toml")]
    )
    site = Site.from_dict(data, folder=tmp_path)
    cells = [site.cell_of(p, p.groups[0]) for p in site.packs]
    assert [(cell.capacity_ah, cell.r0_ohm) for cell in cells] == [(7.0, 0.02), (7.0, 0.01)]


def test_setting_one_kind_of_load_or_target_replaces_the_other():
    scenario = Scenario.open("two-packs", {"load.cycle": "nedc", "setpoint.currents_a": [1, 2]})
    assert (scenario.load.steps, scenario.setpoint.shares) == (None, None)


@pytest.mark.parametrize("name", example_files())
def test_each_example_opens_and_says_what_it_shows(name):
    assert Scenario.open(name).source == name
    assert example_files()[name].read_text(encoding="utf-8").startswith("# ")
