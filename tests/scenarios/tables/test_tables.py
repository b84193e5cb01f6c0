"""The reader, on files whose true content is known because the tests write them."""

import json
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

from multipack.models.errors import InputError
from multipack.scenarios.commands.inspect import inspect
from multipack.scenarios.tables import TableOptions, read_frame, read_table
from multipack.scenarios.tables.options import MAX_BYTES, MAX_ROWS


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "log.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, TableOptions(**options))

    return read


def cell_log(random, rows=60):
    """Time, current and voltage of a cell with 30 mOhm, positive on discharge."""
    time_s = np.cumsum(random.uniform(0.5, 30, rows)).round(2)
    current_a = np.repeat(random.uniform(-3, 3, rows // 5), 5).round(3)
    charge_ah = np.cumsum(current_a * np.diff(time_s, prepend=0)) / 3600
    return time_s, current_a, (3.7 - 0.03 * current_a - 0.2 * charge_ah).round(4)


@pytest.mark.parametrize("seed", range(150))
def test_any_mix_of_dialects_gives_the_same_log(read, seed):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    time_s, current_a, voltage_v = cell_log(random)
    separator, mark = pick((",", "."), (";", ","), (";", "."), ("\t", "."), ("\t", ","), ("|", "."))
    columns = [
        (pick("Time", "Test Time", "Zeit"), *pick(("s", time_s), ("min", time_s / 60), ("h", time_s / 3600))),
        (pick("Current", "I"), *pick(("A", current_a), ("mA", -1e3 * current_a), ("µA", -1e6 * current_a))),
        (pick("Voltage", "Cell voltage", "U"), *pick(("V", voltage_v), ("mV", 1e3 * voltage_v))),
        ("Temperature", *pick(("°C", 0 * time_s + 25), ("K", 0 * time_s + 298.15), ("°F", 0 * time_s + 77))),
        ("Cycle", "", 0 * time_s + 1),
    ]
    names, units, data = zip(*(columns[index] for index in random.permutation(5)), strict=True)
    form, case = pick("{} ({})", "{}[{}]", "{} / {}", "{}_{}", None), pick(str, str.lower, str.upper)
    titled = [form.format(case(n), u) if form and u else case(n) for n, u in zip(names, units, strict=True)]
    number = pick("{:.10g}", "{:.9E}", '"{:.9f}"', " {:.10g} ")
    body = [[number.format(value).replace(".", mark) for value in row] for row in zip(*data, strict=True)]
    body.insert(random.integers(len(body)), pick([], [""] * 5))
    rows = [
        *pick([], [["Cell test 7"], ["Start time", "12:00"], []]),
        titled,
        *([] if form else [units]),
        *body,
    ]
    text = pick("\n", "\r\n", "\r").join(separator.join(row) for row in rows)

    frame = read(text.encode(pick("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"))).frame
    assert list(frame) == ["time_s", "current_a", "voltage_v", "temperature_c"]
    expected = np.column_stack([time_s, current_a, voltage_v, 0 * time_s + 25])
    np.testing.assert_allclose(frame, expected, atol=1e-5)


@pytest.mark.parametrize("seed", range(150))
def test_a_damaged_file_is_read_or_refused_in_one_line(read, seed):
    random = np.random.default_rng(seed)
    times = ["{}.5", "0:00:0{}", "2024-01-02 03:04:0{}", "1/2/24 3:04:0{} PM"][seed % 4]
    rows = "".join(f"{times.format(k)};{k % 2},25;3,{7 - k % 2}1;{'RD'[k % 2]};0,{k}\n" for k in range(8))
    content = bytearray(f"Time;Current (A);Voltage (V);State;Ah\n{rows}".encode())
    for at in random.integers(len(content), size=3):
        content[at] = random.choice(list(b'",;.:-\n 0e\x00\xff('))
    try:
        table = read(bytes(content))
    except InputError as error:
        assert "log.csv" in str(error)
        assert "\n" not in str(error)
    else:
        json.dumps(table.describe(), allow_nan=False)
        assert table.frame["time_s"].is_monotonic_increasing


@pytest.mark.parametrize(
    ("first", "second", "seconds"),
    [
        ("0d 00:00:5", "1d 02:00:5.5", 93600.5),
        ("0 days 00:00:00", "2 days 00:00:01", 172801),
        ("23:00:00", "1.01:00:00", 7200),
        ("00:00:00", "100:00:00,25", 360000.25),
        ("0:00:00:000", "0:00:01:500", 1.5),
        ("00:00.0", "01:30.5", 90.5),
        ("PT0S", "P1DT1H30M", 91800),
        ("0s", "1h 2m 3s", 3723),
        ("30 s", "2 min", 90),
        ("11:59:00 AM", "12:01:00 PM", 120),
        ("2024-03-31T01:59:00+01:00", "2024-03-31T03:00:00+02:00", 60),
        ("2024-12-31T23:59:59.5Z", "2025-01-01T00:00:00Z", 0.5),
        ("2024/2/28 12:00", "2024/3/1 12:00", 172800),
        ("31.01.2024 23:00", "01.02.2024 01:00", 7200),
        ("01/02/2024 23:00", "02/02/2024 01:00", 7200),
        ("2/1/24 11:00 PM", "2/2/24 1:00 AM", 7200),
        ("28-Feb-2023 23:00:00", "01-Mar-2023 00:00:00", 3600),
        ("March 4, 2024 11:00 PM", "March 5, 2024 12:00 AM", 3600),
        ("20240101T000000", "20240101T000130", 90),
        ("1700000000000", "1700000001500", 1.5),
        ("45000.5", "45000.50069444444", 60),
    ],
)
def test_spellings_of_time(read, first, second, seconds):
    time_s = read(f"Time;Power (W)\n{first};1\n{second};2\n").frame["time_s"]
    assert time_s[1] - time_s[0] == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("text", "name", "expected"),
    [
        ("Date;Time;Power (kW)\n16/12/2006;23:59:00;1\n18/12/2006;00:00:00;2", "time_s", [0, 86460]),
        ("Time,I/A\n23:59:58,1\n23:59:59,1\n00:00:00,1", "time_s", [86398, 86399, 86400]),
        ("Time,Date,I/A\n0,2024-01-01 10:00,1\n0.5,2024-01-01 10:30,1", "time_s", [0, 1800]),
        ("t,Timestamp,I/A\n5,1700000000,1\n0,1700000007,1\n2,1700000009,1", "time_s", [0, 7, 9]),
        ("Time (mm:ss),I/A\n0:30,1\n1:00,1", "time_s", [30, 60]),
        ("Ns\ttime/s\tI/mA\n0\t0\t1\n1\t7\t1", "time_s", [0, 7]),
        ("time_s,current_a\n2,5\n1,6\n0,7", "current_a", [7, 6, 5]),
        ("Test Time, secs\tTarget Speed, mph\n0\t0\n1\t100", "speed_kmh", [0, 160.9344]),
        ("t_ms,I_A,U_V\n0,0,3.7\n500,1,3.6", "voltage_v", [3.7, 3.6]),
        ("Time (elapsed min),Current_load,Current_measured\n0,9,1\n2,9,1", "time_s", [0, 120]),
        (b"t,I (\xc2\xb5A),note\n0,1,caf\xe9\0\n1,2,", "current_a", [1e-6, 2e-6]),
        ("t,I (µA)\n0,1".encode("cp850"), "current_a", [1e-6]),
        ("time_s,speed_mph\n0,0\n1,100", "speed_kmh", [0, 160.9344]),
        ("cycSecs,cycMps\n0,0\n1,10", "speed_kmh", [0, 36]),
        ("t,v (m/s)\n0,0\n1,10", "speed_kmh", [0, 36]),
        ("time_s,speed_km_h\n0,0\n1,10", "speed_kmh", [0, 10]),
        ("time_s,Load [MW]\n0,1\n1,2", "power_w", [1e6, 2e6]),
        ("time_s,Power [mW]\n0,1\n1,2", "power_w", [1e-3, 2e-3]),
        ("time_s;power_w\n0;1.234,5\n1;-2,5", "power_w", [1234.5, -2.5]),
        ('time_s,power_w\n0,"1,234.5"\n1,(2.5)', "power_w", [1234.5, -2.5]),
        ("time_s;power_w\n0;1\u202f234,5\n1;\u22122", "power_w", [1234.5, -2]),
        ("time,current\n0,500 mA\n1,2 A", "current_a", [0.5, 2]),
        ("# time (s)  current (A)\n  0.0   1.5\n 10.0  -2.0\n", "current_a", [1.5, -2]),
        ('"Time\n(s)","Current\n(mA)"\n0,1\n1,2', "current_a", [1e-3, 2e-3]),
        (",time_s,current_a\n0,0,1\n1,1,2", "current_a", [1, 2]),
        ("time_s,current_a\n0,1\ntime_s,current_a\n1,2\nTotal,3\nEnd of test", "current_a", [1, 2]),
        ("time_s,current_a\n0,1\n1,\n2,NaN\n3,4", "current_a", [1, 4]),
        ("time_s,current_a,voltage_v\n0,1,3.5\n1,1,3.4\n2,1", "current_a", [1, 1]),
        ("time_s,Max current (A),Current (A)\n0,9,1\n1,9,2", "current_a", [1, 2]),
        ("time_s,Amps,Md\n0,0,R\n1,2,C\n2,2,O\n3,3,D", "current_a", [0, -2, -2, 3]),
        ("Test Time / s,Current / A\n0,1\n1,-2", "current_a", [-1, 2]),
        ("test_time_second,current_ampere,voltage_volt\n0,0,3.5\n1,2,3.6", "current_a", [0, -2]),
        ("unix_time_second,voltage_volt,temperature_t1_celsius\n1.7e9,3.5,21", "temperature_c", [21]),
        ("time_s,I/A,P/W,Mode\n0,1,4,CC_Chg\n1,1,3,CC_DChg", "power_w", [-4, 3]),
        ("时间(s),电流(mA)\n0,1\n1,2".encode("gb18030"), "current_a", [1e-3, 2e-3]),
    ],
)
def test_forms_that_people_write(read, text, name, expected):
    assert list(read(text).frame[name]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message", "options", "name", "expected"),
    [
        ("t,speed\n0,10", "--unit speed", {"units": {"speed": "mph"}}, "speed_kmh", [16.09344]),
        ("t,Power (hp)\n0,1", "'hp' is not a known unit", {"units": {"power": "kW"}}, "power_w", [1000]),
        ("t,POWER (mw)\n0,1", "--unit power", {"units": {"power": "MW"}}, "power_w", [1e6]),
        ("t,voltage\n0,3700", "--unit voltage", {"units": {"voltage_v": "mV"}}, "voltage_v", [3.7]),
        ("t,I/A\n0:30,1\n1:00,1", "--unit time=h", {"units": {"time": "h"}}, "time_s", [1800, 3600]),
        ("t\tP/W\n0\t1,234", "line 2.*--decimal", {"decimal": "."}, "power_w", [1234]),
        ("t;P/W\n0;999\n1;1.234", "line 3.*--decimal", {"decimal": ","}, "power_w", [999, 1234]),
        ("Date,P/W\n1/1/2024,1\n1/2/2024,1", "--date-order", {"date_order": "mdy"}, "time_s", [0, 86400]),
        ("t,I/A\n0,1\n1,x2\n2,3", "line 3.*'x2'", {"skip_bad_rows": True}, "current_a", [1, 3]),
        ("t,I/A\n0,1\n1,2,5\n2,3", "line 3: 3 cells", {"skip_bad_rows": True}, "current_a", [1, 3]),
        ("t,I/A,Current (A)\n0,1,2", "--column current", {"columns": {"current": 3}}, "current_a", [2]),
        ("t,x\n0,1", "--column current", {"columns": {"current": "X"}}, "current_a", [1]),
        (
            "0,5\n1,6",
            "--header-line 0",
            {"header_line": 0, "columns": {"time": 1, "power": 2}},
            "power_w",
            [5, 6],
        ),
        (
            "t,I/A,U/V\n0,0,3.5\n1,1,3.6\n2,0,3.5\n3,1,3.4\n4,0,3.5",
            "--sign",
            {"sign": "charge-positive"},
            "current_a",
            [0, -1, 0, -1, 0],
        ),
        ("t,ток\n0,1".encode("koi8-r"), "--column current", {"encoding": "koi8-r"}, "current_a", [1]),
    ],
)
def test_ambiguity_is_refused_and_the_option_mends_it(read, text, message, options, name, expected):
    with pytest.raises(InputError, match=message):
        read(text)
    assert list(read(text, **options).frame[name]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("time_s,current_a\n", "no row of titles above rows of numbers"),
        ("time_s,current_a\n0,1\n5,1\n3,1", "line 4.*goes back by 2 s"),
        ("time_s,current_a\n0,1\n1,inf", "line 3.*no measurement"),
        ("time_s,current_a\n0,1\n,2\n3,1", "line 3.*time is missing"),
        ('time_s,current_a,note\n0,1,\n1,1,"oops\n2,1,\n3,1,', "line 3.*quotation mark"),
        ("time/s,I/mA,Re(Z)/Ohm\n0,1,0.5\n1,1,0.6", "impedance sweep"),
        ("time_s,current_a\n0,1\n#DIV/0!,2\n3,1", "line 3.*not a number"),
        ("Time (h:min:s),current_a\n0,1\n0.25,2", "--unit time"),
        ("duration_s,current_a\n10,1\n20,2", "--column time"),
        (bytes(range(256)), "not a text file"),
        (b"PK\x03\x04broken", "not a readable xlsx"),
        (b"\xd0\xcf\x11\xe0", "save it as xlsx"),
    ],
)
def test_bad_files_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_limits(read, tmp_path):
    with pytest.raises(InputError, match="limit of 5,000,000 rows"):
        read("time_s,current_a\n" + "0,1\n" * (MAX_ROWS + 5000))
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="limit of 512 MB"):
        read_table(tmp_path / "huge.csv")


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("shape", ["steady", "sine", "taper", "late"])
def test_the_sign_is_found_without_clean_steps(sign, shape):
    time_s = np.arange(3000.0)
    current_a = {
        "steady": np.ones(3000),
        "sine": 2 * np.sin(time_s / 90),
        "taper": -np.minimum(1, np.exp((2000 - time_s) / 400)),
        "late": np.sign(np.sin(time_s / 20)),
    }[shape]
    voltage_v = 3.7 - 0.03 * np.roll(current_a, shape == "late") - 0.3 * np.cumsum(current_a) / 3600
    voltage_v += np.random.default_rng(0).normal(0, 0.001, 3000)
    log = pd.DataFrame({"time_s": time_s, "current_a": sign * current_a, "voltage_v": voltage_v})
    np.testing.assert_array_equal(read_frame(log).frame["current_a"], current_a)


def test_a_workbook_with_a_cover_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Operator", "A. N. Other"])
    sheet = book.create_sheet("record")
    sheet.append(["Cell 7"])
    sheet.append([])
    sheet.append([None, "Total Time", "Date", "Current (mA)", "Voltage (V)"])
    for hours, current, voltage in [(0, 0, 3.712), (13, -500, 3.612), (26, "250", 3.801)]:
        elapsed = timedelta(hours=hours)
        sheet.append([None, elapsed, datetime(2024, 1, 1) + elapsed, current, voltage])
    book.save(tmp_path / "log.xlsx")
    expected = [[0, 0, 3.712], [46800, 0.5, 3.612], [93600, -0.25, 3.801]]
    np.testing.assert_allclose(read_table(tmp_path / "log.xlsx").frame, expected)

    book.copy_worksheet(sheet)
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read_table(tmp_path / "log.xlsx")
    np.testing.assert_allclose(
        read_table(tmp_path / "log.xlsx", TableOptions(sheet="record")).frame, expected
    )


def test_a_frame_indexed_by_dates_is_read_and_left_alone():
    index = pd.date_range("2024-03-31 01:00", periods=3, freq="h", tz="Europe/Berlin")
    frame = pd.DataFrame({"Power (kW)": [1.0, 2, 3]}, index=index)
    np.testing.assert_allclose(read_frame(frame).frame, [[0, 1000], [3600, 2000], [7200, 3000]])
    assert list(frame["Power (kW)"]) == [1, 2, 3]


def test_inspect_takes_flags_and_prints_json(tmp_path):
    app = typer.Typer()
    app.command()(inspect)
    (tmp_path / "log.csv").write_text("a;b\n0;1,5\n2;-3\n")
    flags = "--column time=a --column current=2 --unit time=min --sign charge-positive --separator ;"
    arguments = [str(tmp_path / "log.csv"), *flags.split()]
    report = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    assert report["rows"] == 2
    assert report["columns"]["time_s"] == {"min": 0, "max": 120, "source": "a", "unit": "min"}
    assert (report["columns"]["current_a"]["min"], report["columns"]["current_a"]["max"]) == (-1.5, 3)
    assert "current_a" in CliRunner().invoke(app, arguments).stdout
    for wrong in (["--unit", "time=weeks"], ["--column", "time"], ["--sign", "up"], ["--encoding", "hex"]):
        assert isinstance(CliRunner().invoke(app, [*arguments, *wrong]).exception, InputError)


def test_inspect_has_a_flag_for_every_option():
    assert set(TableOptions.model_fields) <= set(inspect.__annotations__)
