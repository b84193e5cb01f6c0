"""Compare a site's life under full steering with its life under SoC-only balancing, and with the bound.

    python -m benchmarks.lifetime [--site NAME ...] [--duty NAME ...] [--seed N ...] [--rule NAME ...]
                                  [--set KEY=VALUE ...] [--against soc-only|fixed]

Under the rule `worn-out`, service ends when a module is worn out. Under the rule `duty`, it ends when the
site no longer meets its duty. `--set` changes each study as it does for `multipack run`.
"""

import argparse
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from multipack.models.site.layout import Layout
from multipack.scenarios import Scenario, run
from multipack.scenarios.definition.overrides import parse_settings, with_overrides
from multipack.scenarios.definition.scenario import ControllerName
from multipack.scenarios.plant.truth import LEAST_END_SOH

from .common import print_table
from .sites import SITES, site_scenario

# For each duty: the fraction of the site's starting energy that it takes in an hour, and the SoC to which
# the site is then recharged.
DUTIES = {"partial": (0.42, 0.8), "deep": (0.6, 1.0), "shallow": (0.25, 0.9)}
RULES = ("worn-out", "duty")
WAIT_S = 21_600  # before the recharge
# A module is worn out at END_SOH, or at LEAST_FADE below the weakest module's starting SoH if that is lower.
END_SOH, LEAST_FADE = 0.7, 0.1


def study(site: str, duty: str, rule: str, seed: int, overrides: Mapping[str, Any]) -> Scenario:
    """`site` is a reference site, or `lifetime` for that example's site, which has uneven cooling."""
    base = Scenario.open(site, {"plant.seed": seed}) if site == "lifetime" else site_scenario(site, seed=seed)
    layout, (depth, full_soc) = Layout(base), DUTIES[duty]
    soh = base.plant.draw(layout)[0]["soh"]
    steps = [(3600, depth * float(layout.rated_wh @ soh)), (WAIT_S, 0.0)]
    end_soh = min(END_SOH, float(soh.min()) - LEAST_FADE) if rule == "worn-out" else LEAST_END_SOH
    tables = base.model_dump(exclude_unset=True, exclude_none=True) | {
        "load": {"steps": [{"duration_s": seconds, "power_w": power_w} for seconds, power_w in steps]},
        "lifetime": {"years": 100, "charge_to_soc": full_soc, "end_soh": end_soh},
    }
    return Scenario.from_dict(with_overrides(tables, overrides), source=site)


def lives(scenarios: Sequence[Scenario], controller: ControllerName) -> dict[str, np.ndarray]:
    """Run the scenarios, and return an array of their values for each key of the summary."""
    runs = [run(scenario, controller).summary for scenario in scenarios]
    return {key: np.array([summary[key] for summary in runs]) for key in runs[0]}


def cells(scenarios: Sequence[Scenario], against: ControllerName) -> tuple[str, ...]:
    """Return a table row of means over the seeds. Each gain compares two runs with the same seed."""
    rival, full = lives(scenarios, against), lives(scenarios, "mpc")
    gain, bound = full["years"] / rival["years"] - 1, full["bound_years"].astype(float)
    reasons = sorted({*rival["end_reason"], *full["end_reason"]})
    return (
        ", ".join(reasons),
        f"{rival['years'].mean():.2f}",
        f"{full['years'].mean():.2f}",
        f"{gain.mean():+.1%} ({gain.min():+.1%})",
        f"{bound.mean():.2f} ({np.mean(bound / rival['years']) - 1:+.0%})",
        f"{rival['served_wh'].mean() / 1e6:.1f} / {full['served_wh'].mean() / 1e6:.1f}",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--site", nargs="+", choices=(*SITES, "lifetime"), default=(*SITES, "lifetime"))
    parser.add_argument("--duty", nargs="+", choices=DUTIES, default=["partial"])
    parser.add_argument("--rule", nargs="+", choices=RULES, default=RULES)
    parser.add_argument("--seed", nargs="+", type=int, default=[1, 2, 3, 4])
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    parser.add_argument("--against", choices=("soc-only", "fixed"), default="soc-only")
    given = parser.parse_args()
    overrides = parse_settings(given.set)
    titles = (
        "Site",
        "Ends by",
        f"{given.against}, years",
        "mpc, years",
        "Gain (worst)",
        "Bound",
        "MWh served",
    )
    for duty, rule in itertools.product(given.duty, given.rule):
        print(f"\n### The {duty} duty, by the {rule} rule")
        studies = {site: [study(site, duty, rule, n, overrides) for n in given.seed] for site in given.site}
        print_table(titles, ((site, *cells(own, given.against)) for site, own in studies.items()))


if __name__ == "__main__":
    main()
