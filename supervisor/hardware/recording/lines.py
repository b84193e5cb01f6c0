"""The lines of a recording. Each line is a JSON object.

The first line is the header. The pieces of a checkpoint follow, if the file has one, and then a line for each
step.
"""

import dataclasses
import json
from importlib import metadata
from typing import Any

import numpy as np

from ....models.site.site import Site
from ...messages import Decision, Measurement, PackReading, Setpoint
from ...saved import Learned

RECORDING_FORMAT = 2  # format 2 adds the checkpoint; a file without a checkpoint is written as format 1
KIND = "multipack recording"


def plain(value: Any) -> Any:
    """Convert a value for `json`: a dataclass to its fields that are not None, and an array to a list."""
    if dataclasses.is_dataclass(value):
        fields = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {name: item for name, item in fields if item is not None}
    return np.asarray(value).tolist()


# Floats are written as the shortest text that reads back to the same bits.
dumps = json.JSONEncoder(separators=(",", ":"), default=plain, check_circular=False).encode
OPENING = dumps({"kind": KIND}).encode()[:-1]  # every recording starts with these bytes


def common_header(site: Site, shadow: bool) -> dict[str, Any]:
    """Return the part of the header that is the same in all parts of a run.

    Every cell's parameters are written in full, so that a later change to a cell file or a default cannot
    affect the replay.
    """
    tables = site.model_dump(mode="json", include=set(Site.model_fields))
    tables["cells"] = {
        group.cell or pack.cell: site.cell_of(pack, group).model_dump(mode="json")
        for pack in site.packs
        for group in pack.groups
    }
    if site.can.inverter is None:
        del tables["can"]["inverter"]
    version = metadata.version("multipack")
    return {"kind": KIND, "format": 1, "multipack": version, "shadow": shadow, "site": tables}


def header_line(common: dict[str, Any], learned: Learned | None, unix_s: float, **checkpoint: Any) -> str:
    header = common | {"learned": learned and learned.model_dump(mode="json"), "unix_s": round(unix_s, 3)}
    return dumps(header | {"format": RECORDING_FORMAT, "checkpoint": checkpoint} if checkpoint else header)


def step_line(measurement: Measurement, decision: Decision, new_setpoint: Setpoint | None) -> str:
    """Return the line for one step. The setpoint is written only in the steps in which it changes."""
    step = {"measurement": measurement, "decision": decision}
    return dumps({**step, "setpoint": new_setpoint} if new_setpoint else step)


def measurement_of(step: dict[str, Any]) -> Measurement:
    packs = [pack and PackReading(**pack) for pack in step["measurement"]["packs"]]
    return Measurement(**{**step["measurement"], "packs": packs})
