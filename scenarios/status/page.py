"""Format a view as the status page.

The page is complete without its script, which only fetches it again. Names from the site file are escaped.
"""

import base64
import hashlib
import math
from collections.abc import Iterator
from html import escape
from pathlib import Path
from string import Template

from ...models.units import DAY_S, HOUR_S
from .view import STATUSES, ActiveFault, Pack, View

_TEMPLATE = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
_SCRIPT = _TEMPLATE.partition("<script>")[2].partition("</script>")[0]
POLICY = (
    "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'; "
    f"script-src 'sha256-{base64.b64encode(hashlib.sha256(_SCRIPT.encode()).digest()).decode()}'"
)
_TONES = {"ok": "good", "limited": "calm", "off": "calm", "lost": "bad", "on": "good", "silent": "bad"}
_STATES = {1.0: "inserted", 0.0: "bypassed", -1.0: "reversed"}
_UNKNOWN = "\N{EN DASH}"
_MOST_PLACES = 12  # the most packs and modules that are named for one kind of fault


def html(name: str, view: View | None, age_s: float) -> str:
    if view is None:
        verdict, is_stale = "Starting", False
        body = _banner("calm", verdict, "The supervisor is compiling, or waiting for its packs.")
    else:
        is_stale = age_s >= view.stale_s
        verdict, tone, detail = _verdict(view, age_s)
        body = _banner(tone, verdict, detail) + f'<div id="data">{"".join(_sections(view))}</div>'
    return Template(_TEMPLATE).substitute(
        name=escape(name), verdict=verdict, body=body, stale="stale" * is_stale
    )


def _verdict(view: View, age_s: float) -> tuple[str, str, str]:
    if age_s >= view.stale_s:
        return (
            "Stale data",
            "bad",
            f"The control loop has not run for {_span(age_s)}. The values below are from its last period.",
        )
    on, faults = sum(pack.status == "on" for pack in view.packs), len(view.faults)
    detail = f"Packs on: {on} of {len(view.packs)}. Active faults: {faults or 'none'}."
    detail += " The supervisor is in shadow mode, and sends nothing." * view.shadow
    if view.stopping:
        return "Stopping", "calm", detail
    if view.status == "off" and faults:
        return "Switched off, with faults", "bad", detail
    is_unheard = view.inverter_heard is False
    detail += " Nothing comes from the inverter: check its CAN cable and its battery protocol." * is_unheard
    status = "degraded" if view.status in ("ok", "limited") and (faults or is_unheard) else view.status
    return STATUSES[status], _TONES.get(status, "warn"), detail


def _banner(tone: str, verdict: str, detail: str) -> str:
    return f'<section class="banner {tone}" role="status"><h2>{verdict}</h2><p>{detail}</p></section>'


def _sections(view: View) -> Iterator[str]:
    by_kind: dict[str, list[ActiveFault]] = {}
    for fault in view.faults:
        by_kind.setdefault(fault.kind, []).append(fault)
    yield from map(_fault, by_kind.values())
    tiles = (
        f"<div><dt>{label}</dt><dd>{value}</dd><dd>{more}</dd></div>" for label, value, more in _tiles(view)
    )
    yield f"<dl>{''.join(tiles)}</dl>"
    yield f'<div class="packs">{"".join(map(_pack, view.packs))}</div>'
    has_reversed = any(-1 in pack.module_states for pack in view.packs)
    states = ["inserted", "bypassed", *["reversed"] * has_reversed, "failed"]
    yield (
        '<p class="key">Each bar is a module, filled to its SoC. Modules count from 0. '
        + " ".join(f'<span><i class="module {state}"></i>{state}</span>' for state in states)
        + "</p>"
    )
    if view.notes:
        yield f"<h3>Notes</h3><ul>{''.join(f'<li>{escape(note)}</li>' for note in view.notes)}</ul>"
    yield (
        f'<p class="key">Running for {_span(view.running_s)}. Periods: {view.steps:,}. '
        f"Overruns: {view.overruns:,}. Missed reports: {view.missed_reports:,}.</p>"
    )


def _fault(alike: list[ActiveFault]) -> str:
    places = [
        f"pack {fault.pack}" + ("" if fault.module is None else f", module {fault.module}")
        for fault in alike
        if fault.pack is not None
    ]
    where = "; ".join(places[:_MOST_PLACES]) + f"; and {len(places) - _MOST_PLACES} more" * (
        len(places) > _MOST_PLACES
    )
    title = alike[0].kind.replace("_", " ").capitalize() + f": {where}" * bool(where)
    text = f"{alike[0].remedy} {alike[0].detail}".strip()
    return f'<section class="fault"><h3>{escape(title)}</h3><p>{escape(text)}</p></section>'


def _tiles(view: View) -> Iterator[tuple[str, str, str]]:
    current_a, link_v = view.current_a, view.link_voltage_v
    flow = "discharging" if current_a >= 0.5 else "charging" if current_a <= -0.5 else "idle"
    yield (
        "Power",
        _power(abs(view.power_w)),
        f"{flow}, {abs(current_a):,.1f} A" if math.isfinite(current_a) else "",
    )
    yield "State of charge", _number(100 * view.soc, "%"), f"health {_number(100 * view.soh, '%')}"
    yield "Link", _number(link_v, "V", 1), "window {:,.4g} to {:,.4g} V".format(*view.window_v)
    for label, limit_a in (
        ("Discharge limit", view.discharge_limit_a),
        ("Charge limit", view.charge_limit_a),
    ):
        yield label, _number(math.floor(limit_a), "A"), _power(limit_a * link_v)
    if view.inverter_heard is not None:
        yield "Inverter", "heard" if view.inverter_heard else "not heard", "on its CAN bus"


def _pack(pack: Pack) -> str:
    known_c = [celsius for celsius in pack.module_temperature_c if math.isfinite(celsius)]
    figures = (
        _number(pack.current_a, "A", 1),
        f"SoC {_number(100 * pack.soc, '%')}",
        f"health {_number(100 * pack.soh, '%')}",
        f"warmest {_number(max(known_c, default=math.nan), '°C')}",
    )
    text = " · ".join(figure.replace(" ", "\N{NO-BREAK SPACE}") for figure in figures)
    modules = "".join(_module(pack, number) for number in range(len(pack.module_states)))
    return (
        f'<section class="pack {pack.status}"><header><h3>Pack {escape(pack.name)}</h3>'
        f'<b class="{_TONES.get(pack.status, "warn")}">{pack.status}</b></header>'
        + f'<p class="remark">{escape(pack.remark)}</p>' * bool(pack.remark)
        + f'<p>{text}</p><div class="modules">{modules}</div></section>'
    )


def _module(pack: Pack, number: int) -> str:
    soc, state = pack.module_soc[number], _STATES.get(pack.module_states[number], "unknown")
    state = "failed" if number in pack.failed_modules else state
    figures = (
        f"Module {number}: {state}",
        f"SoC {_number(100 * soc, '%')}",
        f"health {_number(100 * pack.module_soh[number], '%')}",
        _number(pack.module_voltage_v[number], "V", 2),
        _number(pack.module_temperature_c[number], "°C"),
    )
    about = ", ".join(figures)
    fill = 100 * soc if math.isfinite(soc) else 0
    return f'<span title="{about}"><i class="module {state}" style="--soc:{fill:.0f}%"></i>{number}</span>'


def _number(value: float, unit: str, digits: int = 0) -> str:
    return f"{value:z,.{digits}f}\N{NO-BREAK SPACE}{unit}" if math.isfinite(value) else _UNKNOWN


def _power(power_w: float) -> str:
    if power_w >= 1e6:
        return _number(power_w / 1e6, "MW", 2)
    return _number(power_w / 1e3, "kW", 1) if power_w >= 1e3 else _number(power_w, "W")


def _span(span_s: float) -> str:
    for unit_s, name in ((DAY_S, "days"), (HOUR_S, "hours"), (60, "minutes")):
        if span_s >= 2 * unit_s:
            return f"{span_s / unit_s:.0f} {name}"
    return f"{span_s:.0f} s"
