"""The supervisor's side of the status page. It starts the server's process, and sends it a view per
snapshot."""

import contextlib
import math
import pickle
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import IO

import numpy as np

from ...models.errors import InputError
from ...models.site.layout import Layout
from ...models.site.site import Site
from ...supervisor.hardware.snapshot import Snapshot
from ...supervisor.messages import window_v
from ...supervisor.monitor.faults import Fault
from ...supervisor.monitor.remedies import REMEDIES
from .view import ActiveFault, Pack, View

_STALE_S, _STALE_PERIODS = 2.0, 2.5  # a view is stale after the longer of these


class Publisher:
    """Sends views to the server. Add `show` to the service's listeners.

    Set `notes`, `remarks` and `inverter_heard` to supply the information that a snapshot does not have.
    """

    def __init__(self, site: Site, shadow: bool, pipe: IO[bytes], port: int) -> None:
        self.port = port
        self.notes: list[str] = []
        self.remarks: Callable[[], dict[str, str]] = dict
        self.inverter_heard: Callable[[], bool | None] = lambda: None
        self._layout, self._shadow, self._pipe = Layout(site), shadow, pipe

    def show(self, snapshot: Snapshot) -> None:
        try:
            self._pipe.write(pickle.dumps(self.view(snapshot)))
            self._pipe.flush()
        except OSError:
            raise RuntimeError(
                "the server of --http has ended; restart `serve` to get the status page back"
            ) from None

    def view(self, snapshot: Snapshot) -> View:
        site, remarks = self._layout.site, self.remarks()
        soc, soh = snapshot.charge(self._layout)
        return View(
            age_s=time.monotonic() - snapshot.taken_s,
            stale_s=max(_STALE_S, _STALE_PERIODS * site.control.period_s),
            shadow=self._shadow,
            stopping=snapshot.stopping,
            status=snapshot.status,
            running_s=snapshot.time_s,
            link_voltage_v=snapshot.link_voltage_v,
            window_v=window_v(snapshot.setpoint, site),
            current_a=snapshot.current_a,
            soc=soc,
            soh=soh,
            discharge_limit_a=snapshot.limits_a[0],
            charge_limit_a=snapshot.limits_a[1],
            inverter_heard=self.inverter_heard(),
            steps=snapshot.steps,
            overruns=snapshot.overruns,
            missed_reports=snapshot.missed_reports,
            packs=[self._pack(snapshot, index, remarks) for index in range(len(snapshot.packs))],
            faults=[
                ActiveFault(
                    fault.kind, fault.pack, fault.module, fault.detail, REMEDIES[Fault[fault.kind.upper()]]
                )
                for fault in snapshot.faults
            ],
            notes=list(self.notes),
        )

    def _pack(self, snapshot: Snapshot, index: int, remarks: dict[str, str]) -> Pack:
        pack = snapshot.packs[index]
        known, reading = pack.estimates, pack.reading
        unknown = [math.nan] * len(known.soc)
        return Pack(
            known.name,
            pack.status,
            remarks.get(known.name, ""),
            pack.current_a,
            *snapshot.charge(self._layout, index),
            module_states=np.asarray(reading.config, float).tolist()
            if reading and pack.status != "silent"
            else unknown,
            module_soc=known.usable_soc.clip(0.0, 1.0).tolist() if reading else unknown,
            module_soh=known.soh.tolist() if reading else unknown,
            module_voltage_v=pack.module_voltages_v().tolist(),
            module_temperature_c=pack.temperatures_c().tolist(),
            failed_modules=snapshot.failed_modules(pack),
        )


@contextlib.contextmanager
def publishing(site: Site, name: str, host: str, port: int, *, shadow: bool = False) -> Iterator[Publisher]:
    """Start the server, and stop it on leaving the context.

    The server ends when its input is closed, so it also ends if this process is killed.
    """
    command = [sys.executable, "-P", "-m", f"{__package__}.server", host, str(port), name]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdin and process.stdout
    try:
        answer = process.stdout.readline().decode(errors="replace").strip()
        if not answer.isdecimal():
            cause = answer or "its server did not start"
            raise InputError(f"--http {host}:{port}: cannot listen there ({cause}); choose a free port")
        yield Publisher(site, shadow, process.stdin, int(answer))
    finally:
        process.kill()
        process.wait()
        process.stdout.close()
        with contextlib.suppress(OSError):
            process.stdin.close()
