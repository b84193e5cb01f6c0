"""Small sites and scenarios, as the tables of a file."""

from multipack.scenarios import Scenario

DESIGN_3 = [(13, 15), (3, 6), (3, 5), (3, 4)]


def pack(name, groups=DESIGN_3, **keys):
    return {"name": name, "cell": "sheet", "groups": [{"modules": m, "cells": c} for m, c in groups], **keys}


def tables(**changes):
    """Two Design 3 packs on 720 V."""
    return {
        "format": 1,
        "cells": {"sheet": {"chemistry": "nmc", "capacity_ah": 100.0, "r0_ohm": 0.0005}},
        "packs": [pack("a"), pack("b")],
        "link": {"voltage_v": 720.0, "max_voltage_v": 770.0},
        **changes,
    }


def steps(*pairs, key="current_a", **keys):
    return {"steps": [{"duration_s": duration_s, key: value} for duration_s, value in pairs], **keys}


def scenario(load, **changes):
    return Scenario.from_dict(tables(load=load, **changes))
