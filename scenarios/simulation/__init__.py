"""The parts that `runner` joins into a closed loop.

`system` defines what the runner needs from a battery with its controller, and `parallel` provides that for
parallel packs. `demand` is the load's side. `scores`, `extras` and `stopwatch` measure the run, and `rewire`
builds the fixed pack.
"""
