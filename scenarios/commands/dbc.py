from typing import Annotated

import typer

from ...models.errors import InputError
from ...models.optional import require
from ._common import Settings
from ._site import SiteArgument, open_site


def dbc(
    site: SiteArgument,
    bus: Annotated[int, typer.Option(min=0, help="The number of the bus, counted from 0.")] = 0,
    settings: Settings = None,
) -> None:
    """Print the DBC file of one of a site's CAN buses.

    A DBC file describes the frames on a bus, for CAN tools and for the packs' firmware. The bus load and the
    list of nodes go to standard error, so you can redirect the output to a file.
    """
    require("hardware", "can", "cantools")
    from ...supervisor.hardware.codec import identity
    from ...supervisor.hardware.dbc import dbc_text
    from ...supervisor.hardware.wiring import Wiring

    wiring = Wiring(open_site(site, settings)[0], site)
    if bus >= wiring.buses:
        raise InputError(
            f"--bus {bus}: {site} has can.buses = {wiring.buses}, and buses count from 0; give a lower number"
        )
    typer.echo(dbc_text(wiring, bus), nl=False)
    typer.echo(f"bus {bus}: {wiring.load(bus):.0%} full at most; timeout {wiring.timeout_s:g} s", err=True)
    for node in wiring.on_bus(bus):
        typer.echo(f"node {node.number}: pack {node.name}, layout 0x{identity(node)['Layout']:08X}", err=True)
