"""A scenario that runs in a few milliseconds."""

SCENARIO = """
[cells.sheet]
chemistry = "nmc"
capacity_ah = 20.0

[[packs]]
name = "a"
cell = "sheet"
groups = [{ modules = 4, cells = 3 }, { modules = 2, cells = 2 }, { modules = 2, cells = 1 }]

[[packs]]
name = "b"
cell = "sheet"
groups = [{ modules = 4, cells = 3 }, { modules = 2, cells = 2 }, { modules = 2, cells = 1 }]

[link]
voltage_v = 48.0
max_voltage_v = 56.0

[control]
period_s = 0.1

[load]
file = "load.csv"
"""
LOAD = "time_s,current_a\n0,5\n1,30\n2,-10\n3,20\n"


def write_scenario(folder):
    (folder / "load.csv").write_text(LOAD)
    (folder / "small.toml").write_text(SCENARIO)
    return folder / "small.toml"
