"""Measure how much faster than real time an AC battery of 128 cells is simulated.

    python -m benchmarks.ac_speed

The cases cover both the switched model, at 20 kHz, and the averaged model.
"""

from multipack.scenarios import run

CASES = {
    "inverter, switched": ("ac-inverter", {"load.repeat": 3}),
    "charging, switched": ("ac-charge", {"load.duration_s": 30.0, "ac.switched_s": None}),
    "charging, averaged": ("ac-charge", {"load.duration_s": 3600.0, "ac.switched_s": 0.0}),
}

if __name__ == "__main__":
    for label, (example, overrides) in CASES.items():
        best = max(run(example, overrides=overrides).summary["real_time_factor"] for _ in range(3))
        print(f"{label}: {best:,.0f} times real time")
