"""Measure each controller's tracking errors against its switching rate, as `switching_weight` varies.

    python -m benchmarks.tradeoff

The load is the first 300 s of the drive, at three times its size.
"""

from multipack.scenarios import run

from .common import print_table, scenario

_WEIGHTS = {"mpc": (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0), "threshold": (0.1, 1.0, 3.0, 10.0)}


def main() -> None:
    keys = ("switches_per_module_s", "voltage_rms_error_v", "current_rms_error_a")
    load = {"duration_s": 300.0, "scale": 3.0}
    summaries = (
        (
            controller,
            weight,
            run(scenario(load=load, control={"switching_weight": weight}), controller).summary,
        )
        for controller, weights in _WEIGHTS.items()
        for weight in weights
    )
    rows = (
        (controller, weight, *(summary[key] for key in keys)) for controller, weight, summary in summaries
    )
    print_table(("Controller", "switching_weight", "Switches /s", "V rms", "A rms"), rows)


if __name__ == "__main__":
    main()
