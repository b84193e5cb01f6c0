import base64
import csv
import json
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from multipack.models import InputError
from multipack.scenarios import Result, run, sweep
from multipack.scenarios.report import report_html
from multipack.scenarios.report.lines import peaks
from multipack.scenarios.results.run_data import Chart
from multipack.scenarios.results.series import Series, Snapshots
from multipack.supervisor.messages import Event
from tests.support import ROOT
from tests.support.browser import CHROMIUM, Browser
from tests.support.small_site import write_scenario

SAMPLES = ROOT / "tests" / "samples" / "results"
AWKWARD = ("=1+1<b>", "</script><b>=1+1")
QUANTITIES = ("state", "soc", "soh", "temperature_c", "r0_ohm")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """A real run with awkward names and a fault, and the folder that it is saved in."""
    folder = tmp_path_factory.mktemp("report")
    fault = {"time_s": 1.0, "kind": "module_failed", "pack": AWKWARD[1], "module": 7}
    names = {f"packs.{n}.name": name for n, name in enumerate(AWKWARD)}
    result = run(write_scenario(folder), overrides={**names, "events": [fault]})
    result.save(folder)
    return result, folder


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    if CHROMIUM is None:
        pytest.skip("needs Chromium or Chrome on the PATH")
    browser = Browser(tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()


def made_up(
    packs=1, modules=4, periods=50, period_s=0.1, full=True, spikes=(), events=(), charts=(), more=()
):
    """A result of noise between -1 and 1, but for `spikes` of (period, column, value)."""
    rng = np.random.default_rng(0)
    names = [f"pack {n}" for n in range(packs)]
    columns = ["time_s", "link_voltage_v", "load_current_a", *(f"{name}_current_a" for name in names)]
    columns += ["target_voltage_v", *(f"{name}_target_a" for name in names), "step_time_s"] * full
    columns += more
    rows = rng.uniform(-1, 1, (periods, len(columns)))
    rows[:, 0] = period_s * np.arange(1, periods + 1)
    rows[:, -1] = abs(rows[:, -1])
    for period, column, value in spikes:
        rows[period, columns.index(column)] = value
    series = Series(columns, period_s, periods, None)
    for series.row[:] in rows:
        series.add()
    snapshots = Snapshots([(name, n) for name in names for n in range(modules)], period_s, periods)
    quantities = (*QUANTITIES, "estimated_soc", "estimated_soh", "estimated_r0_ohm") if full else ("soc",)
    for time_s in np.linspace(0, periods * period_s, min(periods + 1, snapshots._most))[1:]:
        snapshots.add(time_s, {name: rng.uniform(-1, 1, packs * modules) for name in quantities})
    summary = {"scenario": "made up", "controller": "mpc", "end_reason": "overload"}
    system = SimpleNamespace(series=series, snapshots=snapshots, events=events)
    return Result({**summary, "duration_s": periods * period_s, "voltage_thd": 0.0123}, system, list(charts))


def plots(html):
    """Each plot's traces, by its heading."""
    found = re.findall(r'<h2>([^<]*)</h2>(?:(?!<h2>).)*?<script type="application/json">([^<]*)<', html, re.S)
    return {title: json.loads(text)["data"] for title, text in found}


def numbers(array):
    return np.frombuffer(base64.b64decode(array["bdata"]), array["dtype"])


@pytest.mark.parametrize("seed", range(30))
def test_thinning_keeps_the_extremes_in_their_places(seed):
    rng = np.random.default_rng(seed)
    count, most = rng.integers(2, 3000), rng.integers(4, 400)
    x, low = np.cumsum(rng.uniform(0.1, 1, count)), rng.normal(size=count)
    low[1:][rng.random(count - 1) < 0.1] = np.nan
    high = low + rng.random(count) * (seed % 2)
    at, values = peaks(x, low, high, most)
    assert len(at) <= most
    assert np.all(np.diff(at) >= 0)
    assert (at[np.nanargmax(values)], np.nanmax(values)) == (x[np.nanargmax(high)], np.nanmax(high))
    assert (at[np.nanargmin(values)], np.nanmin(values)) == (x[np.nanargmin(low)], np.nanmin(low))


def test_a_day_is_under_ten_megabytes_and_keeps_a_peak_of_one_period():
    spikes = [(100_000, "link_voltage_v", 50), (300_002, "link_voltage_v", -40), (8, "pack 1_current_a", 9)]
    result = made_up(packs=2, modules=64, periods=432_000, period_s=0.2, spikes=spikes)
    assert result.timeseries["link_voltage_v"].abs().max() <= 1  # the rows themselves have lost them
    html = report_html(result._data)
    assert len(html.encode()) < 10e6
    drawn = plots(html)
    time_h, voltage_v = (numbers(drawn["Link voltage"][0][axis]) for axis in "xy")
    assert (voltage_v.max(), voltage_v.min()) == (50, -40)
    peaks_s = 3600 * time_h[[voltage_v.argmax(), voltage_v.argmin()]]
    assert peaks_s == pytest.approx([20_000.2, 60_000.6], abs=0.4)
    assert [numbers(trace["y"]).max() for trace in drawn["Pack currents"] if trace["name"] == "pack 1"] == [9]


@pytest.mark.parametrize(("packs", "modules", "periods"), [(256, 256, 4000), (8, 52, 20_000)])
def test_a_large_site_is_under_ten_megabytes_and_shows_its_worst_pack(packs, modules, periods):
    events = [Event(n / 100, f"kind_{n % 20}", pack="p" * 64, module=255) for n in range(10_000)]
    result = made_up(packs, modules, periods, spikes=[(77, "pack 5_current_a", 99)], events=events)
    html = report_html(result._data)
    assert len(html.encode()) < 10e6
    currents = {trace["name"]: numbers(trace["y"]) for trace in plots(html)["Pack currents"]}
    assert len(currents) <= 16
    assert currents["pack 5"].max() == 99


def test_the_heat_map_has_each_modules_states():
    result = made_up(packs=2, modules=3)
    (heatmap,) = plots(report_html(result._data))["Module states"]
    states = result.modules.query("pack == 'pack 1' and module == 2")["state"]
    row = numbers(heatmap["z"]).reshape(6, -1)[heatmap["y"].index("pack 1, module 2")]
    assert row == pytest.approx(100 * states.to_numpy(), abs=0.5)
    assert heatmap["zmin"] == -100


def test_what_a_run_lacks_is_left_out_and_its_own_charts_are_added():
    chart = Chart("Spectrum", "Order", "Amplitude (V)", np.arange(3.0), {"v": np.array([5.0, 1, 2])}, "bars")
    html = report_html(made_up(full=False, charts=[chart])._data)
    drawn = plots(html)
    assert list(drawn) == ["Load", "Link voltage", "Pack currents", "Module SoC", "Spectrum"]
    assert numbers(drawn["Spectrum"][0]["y"]).tolist() == [5, 1, 2]
    assert "<dd>1.23%</dd>" in html


def test_an_architectures_own_columns_are_drawn_by_family():
    more = [*(f"terminal_{n}_v" for n in range(200)), "battery_0_a", "battery_1_a"]
    drawn = plots(report_html(made_up(more=more, spikes=[(9, "terminal_150_v", 30)])._data))
    assert [numbers(trace["y"]).max() for trace in drawn["Terminal voltage"]] == [30]
    assert [trace["name"] for trace in drawn["Battery current"]] == more[-2:]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("periods", [0, 1])
def test_the_shortest_runs_say_why_they_ended(periods):
    result = made_up(periods=periods)
    html = report_html(result._data)
    assert "more than the battery could carry" in html
    assert bool(plots(html)) == bool(result.plot().data) == bool(periods)


def test_a_result_shows_itself_in_a_notebook(saved):
    result, _ = saved
    assert f"{result.summary['voltage_rms_error_v']:.3f} V" in result._repr_html_()
    link = next(trace for trace in result.plot().data if trace.name == "link")
    assert (link.y.min(), link.y.max()) == pytest.approx(
        result.timeseries["link_voltage_v"].agg(["min", "max"])
    )


def test_names_are_no_formulas_in_a_spreadsheet(saved):
    header = next(csv.reader((saved[1] / "timeseries.csv").read_text().splitlines()))
    assert {"'=1+1<b>_current_a", "</script><b>=1+1_current_a"} <= set(header)


def test_a_failed_save_leaves_earlier_results_alone(saved, monkeypatch):
    _, folder = saved
    before = {path: path.read_bytes() for path in folder.iterdir()}

    def fill_the_disk(path, *_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_text", fill_the_disk)
    with pytest.raises(InputError, match="No space left"):
        made_up().save(folder)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_the_files_still_have_all_that_the_samples_have_and_the_manual_tells_it(tmp_path):
    run(write_scenario(tmp_path)).save(tmp_path)
    then, now = (json.loads((folder / "summary.json").read_text()) for folder in (SAMPLES, tmp_path))
    assert {key: type(now.get(key)) for key in then} == {key: type(value) for key, value in then.items()}
    assert then["violations_by_limit"].keys() <= now["violations_by_limit"].keys()
    old, new = (
        (folder / "timeseries.csv").read_text().split()[0].split(",") for folder in (SAMPLES, tmp_path)
    )
    assert set(old) <= set(new)
    manual = (ROOT / "docs/reference/results.md").read_text()
    names = [*now, *(re.sub("^[ab]_", "<pack>_", column) for column in new)]
    assert [name for name in names if f"`{name}`" not in manual] == []


def test_in_a_browser_it_is_offline_plain_and_zooms_as_one(saved, browser):
    browser.open(saved[1] / "report.html")
    legends = browser.evaluate(
        "[...document.querySelectorAll('.legendtext')].map((node) => node.textContent)"
    )
    assert set(AWKWARD) <= set(legends)
    assert f"in pack {AWKWARD[1]}, module 7" in browser.evaluate(
        "document.querySelectorAll('table')[0].textContent"
    )
    assert browser.evaluate("document.querySelectorAll('b, canvas').length") == 0

    box = browser.evaluate("document.querySelector('.nsewdrag').getBoundingClientRect().toJSON()")
    middle = box["y"] + box["height"] / 2
    browser.drag(*((box["x"] + box["width"] * share, middle) for share in (1 / 3, 2 / 3)))
    ranges = browser.evaluate("""new Promise((done) => {
        const plots = [...document.querySelectorAll('.plot')];
        const look = () => plots.at(-1).layout.xaxis.range[0] ? done(plots.map((p) => p.layout.xaxis.range))
            : setTimeout(look, 50);
        look();
    })""")
    assert len(ranges) >= 10
    assert np.allclose(ranges, [1, 2], atol=0.02)
    assert browser.complaints() == []


def test_on_a_phone_a_sweeps_report_fits_and_keeps_names_plain(tmp_path, browser):
    sweep(write_scenario(tmp_path), {"packs.0.name": AWKWARD}, samples=2, out=tmp_path, workers=1)
    browser.open(tmp_path / "report.html", width=390, phone=True)
    assert browser.evaluate("document.documentElement.scrollWidth") == 390
    ticks = browser.evaluate("[...document.querySelectorAll('.xtick')].map((node) => node.textContent)")
    assert set(ticks) == set(AWKWARD)
    assert browser.complaints() == []
    browser.evaluate("console.error('heard')")
    assert len(browser.complaints()) == 1


def test_a_power_is_drawn_as_a_power_over_hours_with_the_window_and_the_limits(tmp_path):
    (tmp_path / "meter.csv").write_text("time_s,power_w\n0,1500\n10800,1500\n")
    changes = {"load.file": "meter.csv", "control.period_s": 10, "load.at_limit": "curtail"}
    result = run(write_scenario(tmp_path), overrides=changes)
    html = report_html(result._data)
    drawn = {
        title: [(trace["name"], numbers(trace["x"]), numbers(trace["y"])) for trace in traces]
        for title, traces in plots(html).items()
        if title in ("Load", "Link voltage", "Cell voltage")
    }
    (_, hours, asked_kw), (_, _, served_kw), (_, _, limit_kw), _ = drawn["Load"]
    assert (hours.max(), asked_kw.min(), served_kw.max()) == pytest.approx((3, 1.5, 1.5), rel=1e-3)
    assert max(served_kw[-1], limit_kw[-1]) < 0.1 < 1.5 < limit_kw[5]
    assert [y[0] for name, _, y in drawn["Link voltage"] if name == "window"] == pytest.approx([45.6, 56])
    assert [y[0] for name, _, y in drawn["Cell voltage"] if name == "limit"] == pytest.approx([2.8, 4.2])
    assert 2.8 < drawn["Cell voltage"][0][2].min() < 3.3
    assert (
        html.index("were not served")
        < html.index("<dl>")
        < html.index('class="plot')
        < html.index("utf-8 text")
    )
    assert not [name for name in result.timeseries if "window" in name or "cell" in name]
