"""Meters' exports, whose true energies and times are known because the tests write them."""

import numpy as np
import pandas as pd
import pytest

from multipack.models.errors import InputError
from multipack.models.schema import parse
from multipack.scenarios.loads.build import build_load
from multipack.scenarios.loads.section import LoadSection
from multipack.scenarios.tables import TableOptions, read_frame, read_table

HOUR = 3600
CHANGES = [
    ("Europe/Berlin", "2025-03-30"),
    ("Europe/Berlin", "2025-10-26"),
    ("Europe/Dublin", "2024-10-27"),
    ("America/Denver", "2025-03-09"),
    ("America/Denver", "2025-11-02"),
    ("Australia/Sydney", "2025-04-06"),
    ("Australia/Sydney", "2025-10-05"),
    ("Europe/Berlin", "2025-06-15"),
]


@pytest.fixture
def read(tmp_path):
    def read(lines, **options):
        (tmp_path / "meter.csv").write_text(lines if isinstance(lines, str) else "\n".join(lines))
        return read_table(tmp_path / "meter.csv", TableOptions(**options))

    return read


@pytest.fixture
def load(tmp_path):
    def load(files, **keys):
        for name, lines in files.items():
            (tmp_path / name).write_text("\n".join(lines))
        return build_load(parse(LoadSection, {"file": next(iter(files)), **keys}, "scenario.toml"), tmp_path)

    return load


def hourly(titles, *columns, start="2025-06-13", zone=None):
    times = pd.date_range(start, periods=len(columns[0]), freq="h", tz=zone)
    rows = (
        ",".join([f"{time:%Y-%m-%d %H:%M}", *map(str, row)])
        for time, *row in zip(times, *columns, strict=True)
    )
    return [f"Time,{titles}", *rows]


def energies_kwh(table):
    return list(table.frame["power_w"][:-1] * np.diff(table.frame["time_s"]) / 3.6e6)


def said(table, words):
    return any(words in note for note in table.notes)


@pytest.mark.parametrize("seed", range(64))
def test_any_layout_keeps_the_energy_and_the_time_of_each_interval(read, seed):
    random = np.random.default_rng(seed)
    (zone, day), minutes = CHANGES[seed % 8], random.choice([15, 30, 60])
    first, last = (pd.Timestamp(day) + pd.Timedelta(days=days) for days in (-1, 2))
    edges = pd.date_range(first, last, freq=f"{minutes}min", tz=zone)
    starts, ends = edges[:-1], edges[1:]
    taken, given = random.integers(0, 900, (2, len(starts))) / 1000
    night = starts.hour < 7

    def counter(kwh, first):
        return (first + np.append(0, np.cumsum(kwh))).round(3)

    flows = {"Import (kWh)": taken, "Export (kWh)": given}
    frame = pd.DataFrame(
        [
            lambda: {"Time": starts.strftime("%Y-%m-%d %H:%M"), **flows},
            lambda: {
                "Zeitstempel": ends.strftime("%d.%m.%Y %H:%M"),
                "Bezug [Wh]": 1000 * taken,
                "Einspeisung [kWh]": -given,
            },
            lambda: {
                "DATE": starts.strftime("%Y-%m-%d"),
                "START TIME": starts.strftime("%H:%M"),
                "END TIME": (ends - pd.Timedelta("1min")).strftime("%H:%M"),
                **flows,
            },
            lambda: {
                "Datum": starts.strftime("%Y-%m-%d"),
                "von": starts.strftime("%H:%M"),
                "bis": ends.strftime("%H:%M").str.replace("00:00", "24:00"),
                "P (kW)": (taken - given) * 60 / minutes,
            },
            lambda: {"Start": starts, "End": ends, "Consumption (kWh)": taken - given},
            lambda: {
                "time": edges.strftime("%Y-%m-%d %H:%M"),
                "Import T1 kWh": counter(taken * night, 5000),
                "Import T2 kWh": counter(taken * ~night, 300),
                "Export kWh": counter(given, 0),
            },
            lambda: {
                "Read Value": np.column_stack([taken, given]).ravel(),
                "Read Type": ["Active Import Interval (kWh)", "Active Export Interval (kWh)"] * len(ends),
                "Read Date and End Time": ends.repeat(2).strftime("%Y-%m-%d %H:%M"),
            },
            lambda: {
                "Van (datum)": starts.repeat(2).strftime("%Y-%m-%d"),
                "Van (tijdstip)": starts.repeat(2).strftime("%H:%M:%S"),
                "Register": [
                    f"{way} {'Nacht' if n else 'Dag'}" for n in night for way in ("Afname", "Injectie")
                ],
                "Volume": np.column_stack([taken, given]).ravel(),
                "Eenheid": "kWh",
            },
        ][seed // 8 % 8]()
    )
    separator, mark = [(",", "."), (";", ",")][random.integers(2)]
    table = read(frame[:: random.choice([1, -1])].to_csv(sep=separator, decimal=mark, index=False))
    assert list(table.frame["time_s"]) == list((edges - edges[0]).total_seconds())
    assert energies_kwh(table) == pytest.approx(taken - given)
    assert table.epoch.clock_s == first.timestamp()


@pytest.mark.parametrize("step", ["15min", "1h"])
@pytest.mark.parametrize(("zone", "day"), CHANGES)
def test_local_time_is_read_across_a_clock_change(step, zone, day):
    times = pd.date_range(f"{day} 00:00", f"{day} 06:00", freq=step, tz=zone)
    frame = pd.DataFrame({"Timestamp": times.tz_localize(None), "Power (W)": range(len(times))})
    for rows in (frame, frame[::-1], frame.sort_values("Timestamp", kind="stable")):
        table = read_frame(rows)
        np.testing.assert_array_equal(table.frame.T, [(times - times[0]).total_seconds(), range(len(times))])
        assert said(table, "clock change") == (day != "2025-06-15")


@pytest.mark.parametrize(("month", "day", "hours"), [(3, 30, 23), (10, 26, 25), (6, 15, 24)])
@pytest.mark.parametrize("form", ["{}", "{:02}:00"])
def test_hours_that_count_from_one_are_ends(read, month, day, hours, form):
    days = ((day - 1, 24), (day, hours), (day + 1, 24))
    rows = [
        f"{d}/{month}/2025;{form.format(h)};0,{h % 3 + 1}" for d, count in days for h in range(1, count + 1)
    ]
    table = read(["Fecha;Hora;Consumo_kWh", *rows])
    assert list(table.frame["time_s"]) == [HOUR * hour for hour in range(49 + hours)]
    assert table.epoch.clock_s == pd.Timestamp(2025, month, day - 1).timestamp()


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Dia,Momento,P (W)\n2025-06-13,23:00,1\n2025-06-13,23:30,1\n2025-06-14,00:00,1", [0, 0.5, 1]),
        ("Hour,Date,P (W)\n22,2025-06-13,1\n23,2025-06-13,1\n0,2025-06-14,1", [0, 1, 2]),
        ("Date,Time,P (W)\n20250613,0030,1\n20250613,0100,1\n20250613,0130,1", [0, 0.5, 1]),
        ("Date,Time,P (W)\n45821,23:00,1\n45821,23:30,1\n45822,00:00,1", [0, 0.5, 1]),
        ("Month,Day,Hour,Minute,P (W)\n1,31,23,0,1\n1,31,23,30,1\n2,1,0,0,1", [0, 0.5, 1]),
        ("Date,Time,Usage kWh\n2025-06-13,01:00-02:00,1\n2025-06-13,02:00-03:00,1", [0, 1, 2]),
        ("Date,bis,kW\n2025-06-13,23:00,1\n2025-06-13,23:30,1\n2025-06-13,00:00,1", [0, 0.5, 1, 1.5]),
        ("From,To,kWh\n2025-01-01,2025-01-31,9\n2025-02-01,2025-02-28,8", [0, 744, 1416]),
        ("Date,Hour,kWh\n6/13/2025,11 AM,2\n6/13/2025,12 PM,1\n6/13/2025,1 PM,2", [0, 1, 2, 3]),
        ("Time,Usage (kWh)\n202506131030,2\n202506131100,1", [0, 0.5, 1]),
        ("Time,Import (kWh)\n250613103000S,500\n250613110000S,501", [0, 0.5]),
        ("Date,Peak at,Usage (kWh)\n2025-06-13,18:00,9\n2025-06-14,07:00,8", [0, 24, 48]),
    ],
)
def test_a_date_is_joined_with_its_time_of_day(read, text, hours):
    assert list(read(text).frame["time_s"] / HOUR) == hours


@pytest.mark.parametrize(
    ("title", "values", "expected", "note"),
    [
        ("Energy (kWh)", [900, 901, 903, 0.5, 1.5], [1, 2, 0.5, 1], "is reset"),
        ("Energy (kWh)", [900, 901, 903, 70, 71], [1, 2, 0, 1], "is reset"),
        ("Energy (kWh)", [900, 901, 0, 905, 906], [1, 4, 1], "drop out"),
        ("Energy (kWh)", [0, 901, 902, 904], [1, 2], "drop out"),
        ("Energy (kWh)", [900, 901, "", 905, 906], [1, 4, 1], "spread evenly"),
        ("Energy (kWh)", [900, 901, 901, 901, 904, 905], [1, 0, 0, 3, 1], "stuck"),
        ("Net counter (kWh)", [900, 901, 899, 900, 898], [1, -2, 1, -2], "counter"),
        ("Yield (kWh)", [*range(1, 25)] * 2, [1] * 47, "is reset"),
        ("Energy k Wh", ["", 900, 901, 903], [1, 2], "readings are missing"),
        ("Energy (kWh)", [5900, 5901, 99999, 5905, 5906, 5907], [1, 4, 1, 1], "drop out"),
        ("Import (kWh)", [5002, 5003, 4003, *range(5005, 5014)], [1, 2, *[1] * 8], "drop out"),
        ("Import (kWh)", [5002, 5003, 5104, *range(5005, 5014)], [1, 2, *[1] * 8], "drop out"),
        ("Import (kWh)", [5002, 5003, 5033, 5034], [1, 30, 1], "that peak is false"),
        ("Export (kWh)", [900, 901, 903], [-1, -2], "negated"),
        ("Usage (kWh)", [0.2, 0.5, 0.9], [0.2, 0.5, 0.9], "taken as the start"),
        ("Energy (kWh)", [0.2, 0.5, 1, 0.3], [0.2, 0.5, 1, 0.3], "2 kWh in 4 h"),
        ("Energy (kWh)", [0.5] * 3, [0.5] * 3, "each interval"),
        ("Energy (kWh)", [2, 1, "", 3, 1], [2, 1, 0, 3, 1], "1 h are missing"),
    ],
)
def test_counters_and_intervals_are_told_apart(read, title, values, expected, note):
    table = read(hourly(title, values))
    assert energies_kwh(table) == pytest.approx(expected)
    assert said(table, note)


def test_a_rising_energy_that_may_be_either_is_asked_about(read):
    lines = hourly("Energy (kWh)", [1, 2, 4, 5])
    with pytest.raises(InputError, match=r"--energy counter.*--energy interval-start"):
        read(lines)
    assert energies_kwh(read(lines, energy="counter")) == [1, 2, 1]
    start, end = (read(lines, energy=f"interval-{edge}") for edge in ("start", "end"))
    assert energies_kwh(start) == energies_kwh(end) == [1, 2, 4, 5]
    assert start.epoch.clock_s - end.epoch.clock_s == HOUR


def test_missing_rows_draw_nothing_and_repeated_rows_count_once(read):
    title, *rows = hourly("Usage (kWh)", [1, 2, 9, 9, 1, 3, 2])
    table = read([title, *rows[:2], rows[1], *rows[4:]])
    assert energies_kwh(table) == [1, 2, 0, 1, 3, 2]
    assert said(table, "2 h are missing")


@pytest.mark.parametrize("title", ["Global active power (kW)", "Consumption (kW)", "Usage (kWh)"])
def test_the_mains_voltage_does_not_decide_the_sign(read, title):
    table = read(hourly(f"{title},Voltage (V)", [1, 3, 2, 1], [230, 234, 232, 230]))
    assert list(table.frame["power_w"][:4]) == [1000, 3000, 2000, 1000]


def test_a_total_stands_for_its_tariffs(read):
    table = read(hourly("Import kWh,Import T1 kWh,Import T2 kWh", [3, 1, 2], [1, 1, 1], [2, 0, 1]))
    assert energies_kwh(table) == [3, 1, 2]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (
            hourly("Consumption (Wh),Production (Wh)", [1, 2], [3, 1]),
            "Consumption.*Production.*--column energy",
        ),
        (hourly("Net (kWh),Export (kWh)", [1, 2], [3, 1]), "may each be the energy"),
        (hourly("Home (kW),Grid export (kW)", [1, 2], [3, 1]), "may each be the power"),
        (hourly("Low current (A),High current (A)", [1, 2], [3, 1]), "may each be the current"),
        (hourly("Import (kWh),PV power (W)", [1, 2], [3, 1]), "may each be the power or energy"),
        (hourly("Energy (kWh)", np.arange(1, 25) / 10), "may be a counter"),
        (hourly("Energy (kWh)", [5000, 5001, 5002, 3000, 3001]), "may be a counter"),
        (hourly("Energy (kWh)", [5000, 5001, 5002, 80000, 80001]), "meter was replaced"),
        (hourly("Usage (kWh),Usage NT (kWh)", [0, 1], [2, 0]), "may each be the energy"),
        (hourly("Import (kWh),L1 current (A)", [1, 2], [3, 1]), "may each be the current or energy"),
        ("Zeit;Stand (Wh)\n13.06.2025 00:00;500.100\n13.06.2025 01:00;501.100", "decimals or thousands"),
        (hourly("Usage", [1, 2]), "--unit energy"),
        (hourly("Counter (kWh)", [7, 7, 7]), "never advances"),
        (hourly("Energy (kWh)", [5000, 5000, 5000]), "may be a counter"),
        (hourly("Usage,Units", [1, 900, 2], ["kWh", "Wh", "kWh"]), "2 series"),
        (hourly("entity_id,state", ["a_power", "b_power"] * 2, [1, 2, 3, 4]), "'a_power' and 'b_power'"),
        ("Date,Slot,kWh\n2025-06-13,1,1\n2025-06-13,2,2\n2025-06-14,1,1", "same date.*'Slot'"),
        ("t,P (W)\n0,1\n0,5\n1,2\n1,6\n2,3\n2,7", "every time has two rows"),
        ("t,P (W)\n0,1\n0,2\n0,3\n1,1\n1,2\n1,3", "3 rows have the same time"),
        (
            "Time,kWh\n2025-06-13 01:00,1\n2025-06-13 01:00,2\n2025-06-13 02:00,1",
            "two rows have the same time",
        ),
        (
            ["Time,P (W)", *(f"2025-06-13 0{t},1" for t in ("2:00", "2:30", "2:00", "2:30", "3:00"))],
            "clock was",
        ),
        ("Date,0:30,1:00,1:30\n2025-06-13,1,2,3", "along the rows"),
        ([f"Date,{','.join(map(str, range(1, 25)))}", "2025-06-13" + ",1" * 24], "along the rows"),
        ("100,NEM12,202501010000,A,B\n300,20250101,1,2", "NEM12"),
    ],
)
def test_what_cannot_be_settled_is_refused_for_its_cause(read, lines, message):
    with pytest.raises(InputError, match=message):
        read(lines)


def test_one_series_of_several_is_chosen_by_its_name(read):
    title, *rows = hourly("entity_id,state", ["sensor.a"] * 3, [1, 2, 3])
    lines = [title, *rows, *hourly("", ["sensor.b"] * 3, [900, 902, 903], start="2025-06-12 23:30")[1:]]
    assert list(read(lines, columns={"power": "sensor.a"}).frame["power_w"]) == [1, 2, 3]
    assert energies_kwh(read(lines, columns={"energy": "sensor.b"}, units={"energy": "kWh"})) == [2, 1]


def test_an_energy_yields_to_a_current_unless_it_is_named(read, load):
    lines = hourly("Current (A),Power (W),Usage (kWh)", [1, 2, 1], [7, 9, 7], [2, 1, 3])
    assert list(read(lines).frame["current_a"]) == [1, 2, 1]
    assert said(read(lines), "not the energy in 'Usage (kWh)'")
    for columns, mean_w in (({"energy": 4}, 2000), ({"power": 3}, 8)):
        assert load({"a.csv": lines}, columns=columns).means(np.array([0.0, HOUR]))[1] == [mean_w]


def test_an_energy_may_still_be_declared_a_power(load):
    keys = {"columns": {"power": 2}, "units": {"power": "kW"}, "interpolation": "hold"}
    built = load({"a.csv": hourly("Usage (kWh)", [2, 1, 3])}, **keys)
    assert list(built.means(3600.0 * np.arange(3))[1]) == [2000, 1000]


def test_the_energies_of_pv_are_held_and_repeated_whole(load):
    made = np.arange(24) * 3 % 5 + 1
    files = {
        "house.csv": hourly("Usage (kWh)", [9] * 72),
        "pv.csv": hourly("Produced (kWh)", made, start="2025-06-14"),
    }
    power_w = load(files, pv={"file": "pv.csv"}).means(1800.0 * np.arange(145))[1]
    assert power_w == pytest.approx(9000 - 1000 * np.tile(made, 3).repeat(2))
    with pytest.raises(InputError, match="is a consumption"):
        load(files, pv={"file": "house.csv"})


def test_pv_stays_on_the_households_clock_after_a_clock_change(load):
    times = pd.date_range("2025-03-29", periods=96, freq="h", tz="Europe/Berlin")
    files = {
        "house.csv": hourly("Usage (kWh)", [1] * 24, start="2025-03-31"),
        "pv.csv": hourly("Produced (kWh)", 1 * (times.hour == 12), start="2025-03-29", zone="Europe/Berlin"),
    }
    power_w = load(files, pv={"file": "pv.csv"}).means(3600.0 * np.arange(25))[1]
    assert list(np.flatnonzero(power_w < 1)) == [12]


@pytest.mark.parametrize(
    ("titles", "name"),
    [
        ("BMS current (A),Consumed (Wh)", "current_a"),
        ("GPS speed (km/h),Consumption (kWh)", "speed_kmh"),
        ("Grid power (W),Import (kWh)", "power_w"),
        ("Grid power (W),Grid L1 power (W)", "power_w"),
    ],
)
def test_a_lesser_rival_is_named(read, titles, name):
    table = read(hourly(titles, [4, 6, 2], [1, 2, 3]))
    assert list(table.frame[name]) == [4, 6, 2]
    assert said(table, titles.partition(",")[2])


def test_a_lone_exported_power_keeps_its_sign(read):
    table = read(hourly("Export power (W)", [4, 6]))
    assert list(table.frame["power_w"]) == [4, 6]
    assert said(table, "--sign charge-positive")


@pytest.mark.parametrize("first", [0, 600])
def test_a_long_rise_is_a_counter_beside_the_ends_of_periods(read, first):
    _, *rows = hourly("", first + np.append(0, np.cumsum([11, 9] * 15)))
    assert sum(energies_kwh(read(["Period end,Import (kWh)", *rows]))) == pytest.approx(300)
    with pytest.raises(InputError, match="--energy counter"):
        read(["Period end,Import (kWh)", *rows[:10]])


def test_an_accumulated_energy_is_read_at_the_end_of_each_interval(read):
    rows = [f"2025-06-13 0{h}:00,2025-06-13 0{h + 1}:00,{kwh}" for h, kwh in enumerate([1, 3, 4, 1, 2])]
    table = read(["Start,End,Accumulated consumption (kWh)", *rows])
    assert energies_kwh(table) == [1, 2, 1, 1, 1]
    assert table.epoch.clock_s == pd.Timestamp("2025-06-13").timestamp()


def test_the_jump_to_a_new_meter_is_refused_or_left_out(read):
    lines = hourly("Import (kWh)", [5000, 5001, 5002, 5303, 5304])
    with pytest.raises(InputError, match="--skip-bad-rows"):
        read(lines)
    assert energies_kwh(read(lines, skip_bad_rows=True)) == [1, 1, 0, 1]


def test_the_amps_of_the_mains_are_not_a_batterys(read):
    amps = np.array([2, 10] * 6)
    titles, volts, kwh = "Voltage (V),Current (A),Power (W),Energy (kWh)", 231 - amps / 4, np.cumsum(amps) / 4
    mains = hourly(titles, volts, amps, 230 * amps, 5000 + kwh)
    assert list(read(mains).frame) == ["time_s", "power_w"]
    assert "current_a" in read(mains, columns={"current": 3}).frame
    battery = hourly(titles, volts - kwh / 4, amps, 230 * amps, 5000 + kwh)
    assert list(read(battery).frame["current_a"]) == list(amps)


@pytest.mark.parametrize(
    "lines",
    [
        hourly("Flow,Usage (kWh)", ["Import", "Export", "Import"], [1, 3, 0.5]),
        hourly("Import (kWh),Export (kWh)", [-1, 0, -0.5], [0, 3, 0]),
    ],
)
def test_imports_and_exports_keep_their_directions(read, lines):
    assert energies_kwh(read(lines, energy="interval-start")) == [1, -3, 0.5]


def test_a_range_of_dates_and_a_unit_in_words(read):
    rows = [f"2025-06-13 0{h}:00:00 to 2025-06-13 0{h + 1}:00:00,{kwh}" for h, kwh in enumerate([2, 1, 3])]
    table = read(["Energy consumption time period,Usage(Real energy in kilowatt-hours)", *rows])
    assert energies_kwh(table) == [2, 1, 3]
