"""Measure the energy that worn packs give in a discharge, and the capacities' errors after two cycles.

python -m benchmarks.second_life [--seed N] [--period-s S]
"""

import argparse

from multipack.scenarios import run

POWER_W, LEG_S = 30_000, 9000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--period-s", type=float, default=0.1)
    given = parser.parse_args()
    settings = {"plant.seed": given.seed, "control.period_s": given.period_s}

    result = run("second-life", overrides=settings)
    summary, end = result.summary, result.modules.groupby(["pack", "module"]).last()
    drawn = 1 - summary["stored_end_wh"] / summary["stored_start_wh"]
    print(f"One discharge ends {summary['end_reason']}, with {drawn:.2%} of the stored energy drawn")
    print(f"  {summary['energy_out_wh'] / summary['stored_start_wh']:.2%} reached the load")
    print(f"  true SoC {end['soc'].min():.2%} to {end['soc'].max():.2%}")
    print(f"  largest SoC error {(end['estimated_soc'] - end['soc']).abs().max():.2%}")
    print(f"  breaches: {summary['limit_violations']}", flush=True)

    legs = [{"duration_s": LEG_S, "power_w": sign * POWER_W} for sign in (1, -1)]
    result = run("second-life", overrides=settings | {"load.steps": legs * 2, "load.at_limit": "curtail"})
    end = result.modules.groupby(["pack", "module"]).last()
    error = (end["estimated_soh"] / end["soh"] - 1).abs().max()
    print(f"After two cycles, the largest capacity error is {error:.2%}")
    print(f"  breaches: {result.summary['limit_violations']}")


if __name__ == "__main__":
    main()
