"""The status page and the metrics, from emulated packs through the server's own process."""

import dataclasses
import re
import socket
import time
import urllib.error

import pytest
from prometheus_client.parser import text_string_to_metric_families

from multipack.scenarios.status import server
from multipack.scenarios.status.publisher import publishing
from multipack.supervisor import Supervisor
from multipack.supervisor.monitor.faults import Fault
from multipack.supervisor.monitor.remedies import REMEDIES
from tests.support import ROOT
from tests.support.browser import CHROMIUM, Browser
from tests.support.processes import fetch, fetch_until
from tests.support.racks import GROUPS, Bench, scenario, snapshot_after

NAME = '<img src=x onerror="document.title=1">$a\\{b}'
FAULTS = [
    {"time_s": 0.05, "kind": "module_failed", "pack": NAME, "module": 3},
    {"time_s": 0.05, "kind": "pack_silent", "pack": "b"},
]


def site_of(**changes):
    return scenario(packs=[{"name": name, "groups": GROUPS} for name in (NAME, "b")], **changes)


class Served:
    def __init__(self, publisher):
        self.publisher, self.url, self.shown = publisher, f"http://127.0.0.1:{publisher.port}/", 0

    def show(self, snapshot, age_s=-600.0):
        """Returns the metrics once they are this snapshot's. By default it stays fresh for long."""
        self.shown += 1
        self.publisher.show(dataclasses.replace(snapshot, steps=self.shown, taken_s=time.monotonic() - age_s))
        text = fetch_until(f"{self.url}metrics", lambda text: f"steps_total {self.shown}.0" in text)
        samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
        return {(s.name.removeprefix("multipack_"), *s.labels.values()): s.value for s in samples}


@pytest.fixture
def served():
    with publishing(site_of(), "<b>site</b>", "127.0.0.1", 0) as publisher:
        yield Served(publisher)


@pytest.fixture(scope="module")
def healthy():
    bench = Bench(site_of(plant={"soc": 0.7}))
    return bench.plant, snapshot_after(bench, Supervisor(site_of()), 40)


@pytest.fixture(scope="module")
def faulty():
    return snapshot_after(Bench(site_of(events=FAULTS)), Supervisor(site_of()), 40)


def test_every_fault_has_a_remedy():
    assert set(REMEDIES) == set(Fault)


def test_the_metrics_are_the_plants_and_the_manual_names_each(served, healthy, faulty):
    plant, snapshot = healthy
    assert "Starting" in fetch(served.url) and "multipack_up 0.0" in fetch(f"{served.url}metrics")
    served.publisher.inverter_heard = lambda: True
    metrics = served.show(snapshot)
    link_v = plant.link["voltage_v"].item()
    assert metrics["power_watts",] == pytest.approx(80 * link_v, rel=0.02)
    assert metrics["soc_ratio",] == pytest.approx(plant.circuits["soc"].mean(), abs=0.03)
    assert metrics["module_voltage_volts", "21", "b"] == pytest.approx(
        plant.modules["voltage_v"][-1], abs=0.2
    )
    assert (metrics["up",], metrics["status", "ok"], metrics["active_faults",]) == (1, 1, 0)
    assert "All is well" in fetch(served.url)

    metrics |= (with_faults := served.show(faulty))
    assert with_faults["fault", "module_failed", "3", NAME] == with_faults["pack_status", "b", "silent"] == 1
    assert ("pack_current_amperes", "b") not in with_faults
    manual = (ROOT / "docs/how-to/run-on-hardware.md").read_text("utf-8")
    manual = re.split(r"^#+ ", re.split(r"^#+ .*[Mm]etrics\n", manual, flags=re.M)[-1], flags=re.M)[0]
    named = {
        name for row in re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE) for name in re.findall(r"\w+", row)
    }
    assert named == {key[0] for key in metrics}


def test_stale_data_is_said_to_be_stale_and_an_unheard_inverter_needs_attention(served, healthy):
    metrics = served.show(healthy[1], age_s=30.0)
    assert metrics["up",] == 0 and metrics["data_age_seconds",] >= 30 and ("soc_ratio",) not in metrics
    assert "The control loop has not run for" in (page := fetch(served.url)) and "All is well" not in page
    served.publisher.inverter_heard = lambda: False
    served.show(healthy[1])
    assert "Nothing comes from the inverter" in (page := fetch(served.url)) and "All is well" not in page


def test_it_is_read_only_and_stalled_clients_lock_nobody_out(served, healthy):
    stalled = [
        socket.create_connection(("127.0.0.1", served.publisher.port))
        for _ in range(server._MOST_CLIENTS + 5)
    ]
    stalled[-1].sendall(b"GET / HT")
    stalled[-2].sendall(b"\x00\xff nonsense\r\n\r\n")
    assert served.show(healthy[1])["up",] == 1
    for path, method, status in (("", "POST", 405), ("metrics", "DELETE", 405), ("../page.html", "GET", 404)):
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            fetch(served.url + path, method)
    for client in stalled:
        client.close()


@pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium")
def test_in_a_browser_names_stay_text_and_the_page_follows_the_site_until_it_is_gone(
    healthy, faulty, tmp_path
):
    def until(words):
        shown = f"document.body.innerText.includes({words!r})"
        browser.evaluate(f"new Promise((done) => setInterval(() => {shown} && done(), 50))")

    browser = Browser(tmp_path, offline=False)
    try:
        with publishing(site_of(), "<b>site</b>", "127.0.0.1", 0) as publisher:
            served = Served(publisher)
            served.show(healthy[1])
            browser.open(served.url, 360, phone=True)
            until("All is well")
            served.show(faulty)
            until(REMEDIES[Fault.PACK_SILENT])
            text = browser.evaluate("document.body.innerText")
            assert f"Module failed: pack {NAME}, module 3" in text and "<b>site</b>" in text
            assert browser.evaluate("document.querySelectorAll('.modules .failed').length") == 1
            assert browser.evaluate("document.documentElement.scrollWidth") == 360
            assert browser.complaints() == []
        until("The supervisor has not answered since")
        assert "needs attention" not in browser.evaluate("document.body.innerText")
    finally:
        browser.close()
