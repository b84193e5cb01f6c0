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
    port: Annotated[int, typer.Option(min=0, max=65535, help="On 127.0.0.1; 0 takes any that is free.")] = 0,
    duration_s: Duration = None,
    keep_awake: KeepAwake = True,
    settings: Settings = None,
    out: OutFolder = None,
) -> None:
    """Run simulated pack controllers on CAN over loopback, for `serve` to control.

    The first line gives the packs' address, and the second the inverter's if the site has a can.inverter.
    Later ones tell when a pack or the inverter starts or stops.

    The scenario begins when a supervisor takes control. --out writes summary.json at the end.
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
        Speaker(rack.wiring.site, scenario)  # refuses a site that does not fit the frames
    with contextlib.closing(Hub(port, rack.wiring.buses)) as hub:
        folder = out and prepare_folder(out)
        emulator = Emulator(rack, hub, _tell)
        gc.freeze()  # a full collection of what was imported would take many periods
        with stopped_by_signals(emulator.stop), awake(keep_awake, rack.wiring.period_s):
            typer.echo(f"can: {hub.address}" + f"\ninverter: {hub.inverter_address}" * bool(rack.inverter))
            emulator.run(limit_s)
    if folder:
        replace_files(folder, {"summary.json": json.dumps(rack.summary(), indent=2) + "\n"})


def _tell(line: str) -> None:
    with contextlib.suppress(OSError):  # whoever read the address may have gone
        typer.echo(line)
