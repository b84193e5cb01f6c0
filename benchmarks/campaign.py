"""Random fault sequences in closed loop, and what each kind of fault costs.

python -m benchmarks.campaign [COUNT [FIRST_SEED]] [--kind NAME] [--jobs N]

`sequences` has what is drawn. The status is 1 if a sequence raises an exception, or if a single fault keeps a
limit passed for longer than the slowest row of the fault table allows.
"""

import argparse
import functools
import math
import multiprocessing
import sys
from collections.abc import Sequence
from statistics import fmean, median

from multipack.supervisor.monitor.faults import TABLE, Fault

from .common import print_table
from .sequences import ROWS, SEVERAL, Outcome, run_sequence

_SLOWEST_PERIODS = 8.5  # a command that is not carried out is overdue after these, with a delay of one
_ACTING_PERIODS = 2  # for a reading to come, and a command to act
_MOST_SEEDS = 8


def allowed_periods(period_s: float) -> int:
    """For how long the fault table lets a limit be passed."""
    return math.ceil(max(TABLE[Fault.OVERLOAD].debounce_s / period_s, _SLOWEST_PERIODS)) + _ACTING_PERIODS


def is_too_long(outcome: Outcome) -> bool:
    return outcome.periods_unbroken > allowed_periods(outcome.period_s)


def _attempt(kind: str | None, seed: int) -> Outcome | str:
    try:
        return run_sequence(seed, kind)
    except Exception as error:
        return f"seed {seed}: {error!r}"


def _row(kind: str, own: Sequence[Outcome]) -> list[str]:
    def share(count: int) -> str:
        return f"{count / len(own):.1%}" if count else "0"

    link_v, current, cell_v, soc = (
        max(values) for values in zip(*(each.excess for each in own), strict=True)
    )
    named = [each.named_after for each in own if each.named_after is not None]
    return [
        kind,
        share(sum(each.periods_beyond > 0 for each in own)),
        share(sum(map(is_too_long, own))),
        f"{max(each.periods_beyond for each in own)}",
        f"{current:.0%}, {1e3 * cell_v:.0f} mV, {100 * soc:.1f}, {link_v:.0f} V",
        f"{share(len(named))}, {median(named):.0f}" if named else "0",
        f"{fmean(each.load_lost for each in own):.0%}",
        share(sum(each.healthy_pack_off for each in own)),
    ]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", nargs="?", type=int, default=3000)
    parser.add_argument("first_seed", nargs="?", type=int, default=0)
    parser.add_argument("--kind", choices=ROWS, help="draw only this kind of fault")
    parser.add_argument("--jobs", type=int, default=1, help="how many sequences run at once")
    given = parser.parse_args(argv)
    seeds, attempt = (
        range(given.first_seed, given.first_seed + given.count),
        functools.partial(_attempt, given.kind),
    )
    with multiprocessing.get_context("spawn").Pool(given.jobs) as pool:
        results = pool.map(attempt, seeds, 50)
    errors = [each for each in results if isinstance(each, str)]
    outcomes = [each for each in results if not isinstance(each, str)]
    by_kind = {kind: own for kind in ROWS if (own := [each for each in outcomes if each.kind == kind])}
    print_table(
        (
            "Fault", "Passes a limit", "For too long", "Longest, periods",
            "Furthest: rating, cell, SoC points, link",
            "Event, and its median periods", "Load lost", "A healthy pack off",
        ),
        (_row(kind, own) for kind, own in by_kind.items()),
    )  # fmt: skip
    print(f"\n{len(results)} sequences, {len(errors)} exceptions", *errors, sep="\n")
    too_long = {kind: [each.seed for each in own if is_too_long(each)] for kind, own in by_kind.items()}
    for kind, found in too_long.items():
        if found:
            print(f"{kind}: {len(found)} too long, such as seeds {found[:_MOST_SEEDS]}")
    return int(bool(errors) or any(found for kind, found in too_long.items() if kind != SEVERAL))


if __name__ == "__main__":
    sys.exit(main())
