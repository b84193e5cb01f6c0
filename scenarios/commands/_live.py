"""What `serve` shows on standard error: a line for each event and, on a terminal, a live view below."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from rich.live import Live
from rich.text import Text

from ...supervisor.hardware.snapshot import PackView, Snapshot
from ._common import console

_MARKS = {0: "·", 1: "█", -1: "▼"}
_FAILED = "X"


@contextlib.contextmanager
def live_view(
    notes: list[str], printed: list[str], remarks: Callable[[], dict[str, str]], shadow: bool
) -> Iterator[Callable[[Snapshot], None]]:
    """Give a listener for the service, which prints each snapshot's events and redraws the live view.

    The listener prints each new entry of `notes` once, unless the entry is in `printed`. `remarks` returns
    what is wrong with each pack, by name. The view is plain text, because drawing a table would take a good
    part of a period.
    """
    errors = console(stderr=True)
    told: dict[str, str] = {}
    noted = 0

    def show(snapshot: Snapshot) -> None:
        nonlocal noted
        pack_remarks, fresh = remarks(), notes[noted:]
        noted += len(fresh)
        fresh = [note for note in fresh if note not in printed]
        now = {
            f"pack {p.estimates.name}": f"{p.status} {pack_remarks.get(p.estimates.name, '')}"
            for p in snapshot.packs
        }
        now["status"] = snapshot.status
        lines = [f"{event.time_s:10.2f} s  {event}" for event in snapshot.events]
        lines += [f"{snapshot.time_s:10.2f} s  {k}: {v}".rstrip() for k, v in now.items() if told.get(k) != v]
        told.update(now)
        if lines or fresh:
            errors.print("\n".join([*lines, *fresh]), soft_wrap=True)
        if errors.is_terminal:
            live.update(Text(view(snapshot, shadow), no_wrap=True, overflow="ellipsis"), refresh=True)

    live = Live(console=errors, auto_refresh=False, transient=True, redirect_stdout=False)
    with live if errors.is_terminal else contextlib.nullcontext():
        yield show


def view(snapshot: Snapshot, shadow: bool) -> str:
    decision, (out_a, in_a) = snapshot.decision, snapshot.limits_a
    width = max(len(pack.estimates.name) for pack in snapshot.packs)
    mode = " (shadow mode: nothing is sent)" if shadow else ""
    targets = zip(snapshot.packs, decision.target_currents_a, strict=True)
    return "\n".join(
        [
            f"{snapshot.status.upper()}{mode}   {snapshot.time_s:,.0f} s"
            f"   {snapshot.overruns:,} overruns in {snapshot.steps:,} steps   {len(snapshot.faults)} faults",
            f"link {snapshot.link_voltage_v:.1f} V, target {decision.target_voltage_v:.1f} V   "
            f"limits {out_a:.0f} A out, {in_a:.0f} A in",
            *(_line(pack, target_a, width, snapshot.failed_modules(pack)) for pack, target_a in targets),
        ]
    )


def _line(pack: PackView, target_a: float, width: int, failed: set[int]) -> str:
    """Return a pack's line of the live view, which ends with a mark for each module."""
    known, head = pack.estimates, f"{pack.estimates.name:<{width}} {pack.status:<6}"
    if pack.reading is None or pack.status == "silent":
        return head
    states = enumerate(np.asarray(pack.reading.config).tolist())
    marks = "".join(_FAILED if module in failed else _MARKS.get(state, "?") for module, state in states)
    return (
        f"{head} {pack.reading.current_a:7.1f} A of {target_a:7.1f}  SoC {known.usable_soc.mean():4.0%}  "
        f"SoH {known.soh.mean():4.0%} {known.temperature_c.max():3.0f} °C  {marks}"
    )
