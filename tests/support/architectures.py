"""Short runs of the single-string examples."""

from multipack.scenarios import Scenario
from multipack.scenarios.runner import ClosedLoop


def loop_of(example, controller="mpc", **changes):
    """Keys have `__` for a dot."""
    overrides = {"events": [], **{key.replace("__", "."): value for key, value in changes.items()}}
    return ClosedLoop(Scenario.open(example, overrides), controller)


def result_of(example, controller="mpc", **changes):
    return loop_of(example, controller, **changes).run()


def steps(*pairs, key="current_a"):
    return [{"duration_s": duration_s, key: value} for duration_s, value in pairs]


def failure(time_s, pack, module, **more):
    return {"time_s": time_s, "kind": "module_failed", "pack": pack, "module": module, **more}


def end_soc(result):
    modules = result.modules
    return modules[modules.time_s == modules.time_s.max()].soc.to_numpy()
