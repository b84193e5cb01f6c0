import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from ...models.errors import InputError
from ...models.optional import require
from ._common import AsJson, Settings, console, print_json
from ._realtime import Duration, KeepAwake, awake, quiet_libraries, seconds, stopped_by_signals
from ._site import SiteArgument, open_site

# How long to wait for the packs at the start, beyond the timeout after which they report without being asked.
_MEET_S = 3.0


def serve(
    site: SiteArgument,
    addresses: Annotated[
        str,
        typer.Option(
            "--can",
            metavar="ADDRESS",
            help="The packs' CAN bus, such as socketcan:can0, or the address "
            "that `emulate` printed. Separate several buses with commas.",
        ),
    ],
    inverter: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="The inverter's CAN bus. It is required if the site has a [can.inverter] section.",
        ),
    ] = None,
    http: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve a status page and Prometheus metrics on this port. The default host is 127.0.0.1.",
        ),
    ] = None,
    duration_s: Duration = None,
    record: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Record every input and decision here, for `replay` and `report`."),
    ] = None,
    record_max_mb: Annotated[
        float | None,
        typer.Option(
            metavar="N",
            help="Keep the recording within this many MB. It then "
            "becomes a folder of parts, and old parts are deleted.",
        ),
    ] = None,
    state: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Save what the supervisor learns in this file, and start from the file if it exists.",
        ),
    ] = None,
    shadow: Annotated[
        bool, typer.Option("--shadow", help="Run in shadow mode: read, decide and record, but send nothing.")
    ] = False,
    sunspec: Annotated[
        str | None,
        typer.Option(
            metavar="[HOST:]PORT",
            help="Serve SunSpec Modbus to an energy management system "
            "(EMS) on this port. The default host is 127.0.0.1.",
        ),
    ] = None,
    writable: Annotated[
        bool, typer.Option("--sunspec-writable", help="Let the EMS give orders. Otherwise it can only read.")
    ] = False,
    heartbeat_s: Annotated[
        float,
        typer.Option(
            "--sunspec-timeout-s",
            min=1,
            help="Disable the packs if the EMS's heartbeat stops for this many seconds.",
        ),
    ] = 10.0,
    keep_awake: KeepAwake = True,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Control real packs over CAN, in real time.

    SIGTERM or Ctrl-C stops the inverter and disables the packs. The exit status is 1 if a pack does not
    acknowledge that it is disabled.
    """
    optional = {"pymodbus": sunspec, "prometheus_client": http}
    require("hardware", "can", "cantools", "serial", *(name for name, flag in optional.items() if flag))
    from ...models.site.assumed import assumed_limits
    from ...supervisor.hardware import Service
    from ...supervisor.hardware.adapters import pack_adapters
    from ...supervisor.hardware.link import CanLink
    from ...supervisor.hardware.recording.recorder import check_size
    from ...supervisor.hardware.rehearsal import frames_s
    from ...supervisor.hardware.systemd import watchdog_warning
    from ...supervisor.hardware.warm import period_warning
    from ...supervisor.hardware.wiring import Wiring
    from ...supervisor.limits.obstacles import obstacles
    from ...supervisor.loop import ControlLoop
    from ..definition.schedule import Schedule
    from ._compile import compile_on_all_cores
    from ._live import live_view
    from ._outlets import Outlets, ServeOptions

    limit_s = seconds(duration_s)
    _check_files(Path(site), record, state)
    if writable and not sunspec:
        raise InputError("--sunspec-writable needs a SunSpec server; add --sunspec PORT")
    described, tables = open_site(site, settings)
    schedule, wiring = Schedule.from_dict(described, tables, site), Wiring(described, site)
    buses, errors = pack_adapters(addresses, wiring, shadow=shadow), console(stderr=True)
    check_size(described, record, record_max_mb)
    quiet_libraries()
    for obstacle in obstacles(described, schedule.at(0.0)):
        errors.print(f"warning: {obstacle}", soft_wrap=True)
    for sentence in (assumed := assumed_limits(described)):
        errors.print(f"WARNING, LIMITS ARE ASSUMED: {sentence}", style="bold yellow", soft_wrap=True)

    with contextlib.ExitStack() as stack:
        options = ServeOptions(
            Path(site).stem, site, shadow, addresses, inverter, http, sunspec, writable, heartbeat_s
        )
        outlets = Outlets(stack, described, options)
        with errors.status("starting (the first run compiles for about a minute)"):
            compile_on_all_cores(ControlLoop(described, "mpc", shadow).program)
            service = Service(
                described, shadow=shadow, record=record, state=state, record_max_mb=record_max_mb
            )
        warnings = [
            period_warning(wiring.period_s, service.step_s, frames_s(wiring)),
            wiring.timeout_warning(),
            watchdog_warning(wiring.period_s),
        ]
        for warning in filter(None, warnings):
            errors.print(f"warning: {warning}", soft_wrap=True)

        stack.enter_context(stopped_by_signals(service.stop))
        stack.enter_context(awake(keep_awake, wiring.period_s))
        link = stack.enter_context(contextlib.closing(CanLink(wiring, buses, shadow=shadow)))
        missing = link.meet(_MEET_S + wiring.timeout_s + 2 * wiring.period_s, site, lambda: service.stopping)
        told = [*filter(None, warnings), *assumed]
        service.notes += told
        service.notes += [f"pack {name!r} was not heard at the start" for name in missing]
        outlets.connect(service, link, schedule.at)
        service.listeners.append(stack.enter_context(live_view(service.notes, told, link.remarks, shadow)))
        summary = service.run(link, limit_s) | link.figures()

    if as_json:
        print_json(summary)
    else:
        console().print(_in_words(summary), soft_wrap=True)
    if summary["disable_acknowledged"] is False:
        names = ", ".join(repr(name) for name, status in summary["packs"].items() if status != "off")
        errors.print(
            f"error: Disable was not acknowledged by pack {names}; check that the pack is off", soft_wrap=True
        )
        raise typer.Exit(1)


def _check_files(site: Path, record: Path | None, state: Path | None) -> None:
    paths = [path.resolve() for path in (site, record, state) if path]
    if len(set(paths)) < len(paths):
        raise InputError("two of SITE, --record and --state name the same file; give each a different file")


def _in_words(summary: dict[str, Any]) -> str:
    lines = [
        f"{summary['steps']:,} steps in {summary['duration_s']:,.1f} s, {summary['overruns']:,} overruns, "
        f"{summary['missed_reports']:,} missed reports, "
        f"{summary['faults']:,} fault{'s' * (summary['faults'] != 1)}; status {summary['status']}"
    ]
    if summary["scored_steps"]:
        lines.append(
            f"Measured tracking errors (rms): {summary['voltage_rms_error_v']:.3f} V, "
            f"{summary['current_rms_error_a']:.3f} A"
        )
    lines += ["Every pack acknowledged Disable."] if summary["disable_acknowledged"] else []
    return "\n".join([*lines, *(f"- {note}" for note in summary["notes"])])
