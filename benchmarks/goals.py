"""The goals that the MPC must meet in a whole cycle, which `sites.py` and `spme.py` check."""

from typing import Any

Row = dict[str, Any]  # a run's summary, and `held`: whether its link is held at a voltage, not in a band

LEAST_USABLE = 0.98
MOST_UNDER_THRESHOLD = 0.003  # how far the MPC's usable fraction may be below the threshold rule's
MOST_SWITCHES_IN_A_BAND = 0.02  # per module per second


def misses(mpc: Row, threshold: Row | None) -> list[str]:
    """The goals that a run misses. `threshold` is the same cycle under the threshold rule, if it was run."""
    found, usable = [], mpc["usable_fraction"] or 0.0
    if mpc["end_reason"] != "load finished":
        found.append(f"ended as {mpc['end_reason']!r}")
    if usable < LEAST_USABLE:
        found.append(f"usable energy {usable:.2%}, under {LEAST_USABLE:.0%}")
    if threshold and usable < (rival := threshold["usable_fraction"] or 0.0) - MOST_UNDER_THRESHOLD:
        found.append(f"usable energy {usable:.2%}, against the threshold rule's {rival:.2%}")
    if mpc["outside_window_s"] > 0:
        found.append(f"{mpc['outside_window_s']:.3g} s outside the window")
    if mpc["limit_violations"]:
        which = ", ".join(f"{name} {count}" for name, count in mpc["violations_by_limit"].items() if count)
        found.append(f"{mpc['limit_violations']} breaches ({which})")
    if mpc["faults"]:
        found.append(f"{mpc['faults']} faults")
    if not mpc["held"] and mpc["switches_per_module_s"] > MOST_SWITCHES_IN_A_BAND:
        found.append(f"{mpc['switches_per_module_s']:.4f} switches per module per second")
    if mpc["held"] and threshold:
        for key, name, unit in (
            ("voltage_rms_error_v", "voltage", "V"),
            ("current_rms_error_a", "current", "A"),
        ):
            if not mpc[key] < threshold[key]:
                found.append(
                    f"{name} error {mpc[key]:.3g} {unit}, against the threshold rule's {threshold[key]:.3g}"
                )
    return found
