"""The lines of a recording, each a JSON object: a header, any checkpoint's pieces, and then the steps."""

import dataclasses
import json
from importlib import metadata
from typing import Any

import numpy as np

from ....models.site.site import Site
from ...messages import Decision, Measurement, PackReading, Setpoint
from ...saved import Learned

RECORDING_FORMAT = 2  # format 1 has no checkpoint, and a file without one is still written as that
KIND = "multipack recording"


def plain(value: Any) -> Any:
    """For `json`: a message as its fields, less those that are None, and an array as a list."""
    if dataclasses.is_dataclass(value):
        fields = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {name: item for name, item in fields if item is not None}
    return np.asarray(value).tolist()


# Floats are written as the shortest text that reads back to the same bits.
dumps = json.JSONEncoder(separators=(",", ":"), default=plain, check_circular=False).encode
OPENING = dumps({"kind": KIND}).encode()[:-1]


def common_header(site: Site, shadow: bool) -> dict[str, Any]:
    """What all parts of a run share. Every cell is spelled out, so that no file or default can change it."""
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
    step = {"measurement": measurement, "decision": decision}
    return dumps({**step, "setpoint": new_setpoint} if new_setpoint else step)


def measurement_of(step: dict[str, Any]) -> Measurement:
    packs = [pack and PackReading(**pack) for pack in step["measurement"]["packs"]]
    return Measurement(**{**step["measurement"], "packs": packs})
