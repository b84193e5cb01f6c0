import contextlib
import gc
import json
from typing import Annotated

import typer

from ...models.optional import require
from ..definition.overrides import parse_settings
from ..results.writing import prepare_folder, replace_files
from ._common import OutFolder, ScenarioArgument, Settings
from ._realtime import Duration, KeepAwake, awake, seconds, stopped_by_signals


def emulate(
    scenario: ScenarioArgument,
    port: Annotated[
        int,
        typer.Option(
            min=0, max=65535, help="The TCP port to listen on at 127.0.0.1. With 0, any free port is used."
        ),
    ] = 0,
    duration_s: Duration = None,
    keep_awake: KeepAwake = True,
    settings: Settings = None,
    out: OutFolder = None,
) -> None:
    """Emulate packs on a CAN bus, for `serve` to control.

    This runs the scenario's packs in real time, and offers their CAN buses over the loopback network. The
    scenario begins when a supervisor takes control. With --out, summary.json is written at the end.

    The first line of output gives the address for `serve --can`. If the site has a [can.inverter] section,
    the second line gives the address for `serve --inverter`. Later lines say when a pack or the inverter
    starts or stops.
    """
    require("hardware", "can", "cantools")
    from ...supervisor.hardware.inverter.speaker import Speaker
    from ..definition.scenario import Scenario
    from ..emulator.clock import Emulator
    from ..emulator.hub import Hub
    from ..emulator.rack import Rack

    limit_s = seconds(duration_s)
    rack = Rack(Scenario.open(scenario, parse_settings(settings or ())))
    if rack.inverter:
        # This raises an error if the site's values do not fit the inverter's frames.
        Speaker(rack.wiring.site, scenario)
    with contextlib.closing(Hub(port, rack.wiring.buses)) as hub:
        folder = out and prepare_folder(out)
        emulator = Emulator(rack, hub, _tell)
        gc.freeze()  # a full garbage collection of the imported modules would take many periods
        with stopped_by_signals(emulator.stop), awake(keep_awake, rack.wiring.period_s):
            typer.echo(f"can: {hub.address}" + f"\ninverter: {hub.inverter_address}" * bool(rack.inverter))
            emulator.run(limit_s)
    if folder:
        replace_files(folder, {"summary.json": json.dumps(rack.summary(), indent=2) + "\n"})


def _tell(line: str) -> None:
    with contextlib.suppress(OSError):  # the program that read the address may have closed the pipe
        typer.echo(line)
