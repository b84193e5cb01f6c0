"""Random fault sequences in closed loop, and what each kind of fault costs.

python -m benchmarks.campaign [COUNT [FIRST_SEED]] [--kind NAME] [--jobs N] [--rows FILE]

`sequences` has what is drawn. The status is 1 if a sequence raises an exception, or if a single fault keeps a
limit exceeded for longer than the slowest row of the fault table allows.
"""

import argparse
import functools
import json
import math
import multiprocessing
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median

from multipack.supervisor.monitor.faults import TABLE, Fault

from .common import print_table
from .sequences import ROWS, SEVERAL, Outcome, kind_of, run_sequence

_SLOWEST_PERIODS = 8.5  # a command that is not carried out is overdue after these, with a delay of one
_ACTING_PERIODS = 2  # for a reading to come, and a command to act
_MOST_SEEDS = 8
_TITLES = (
    "Fault", "Exceed a limit", "For too long", "Longest, periods", "Furthest: rating, cell, SoC, link",
    "Raise an event", "Periods to it: median, most", "Load lost", "A healthy pack off",
)  # fmt: skip


def allowed_periods(period_s: float) -> int:
    """For how long the fault table lets a limit be exceeded."""
    return math.ceil(max(TABLE[Fault.OVERLOAD].debounce_s / period_s, _SLOWEST_PERIODS)) + _ACTING_PERIODS


def is_too_long(outcome: Outcome) -> bool:
    return outcome.periods_unbroken > allowed_periods(outcome.period_s)


def _attempt(kind: str | None, seed: int) -> Outcome | str:
    try:
        return run_sequence(seed, kind)
    except Exception as error:
        return f"seed {seed}: {error!r}"


def _read_rows(path: Path | None) -> dict[tuple[int, str], Outcome]:
    lines = path.read_text(encoding="utf-8").splitlines() if path and path.exists() else []
    try:
        outcomes = [Outcome(**json.loads(line)) for line in lines]
    except (ValueError, TypeError):
        raise SystemExit(f"{path} has a line that is not a row of this benchmark; remove it") from None
    return {(outcome.seed, outcome.kind): outcome for outcome in outcomes}


def _run_all(seeds: range, kind: str | None, jobs: int, rows: Path | None) -> list[Outcome | str]:
    """Each sequence's outcome, or its exception. Those that `rows` has are not run again."""
    done = _read_rows(rows)
    keys = [(seed, kind or kind_of(seed)) for seed in seeds]
    results: list[Outcome | str] = [done[key] for key in keys if key in done]
    waiting = [key[0] for key in keys if key not in done]
    with multiprocessing.get_context("spawn").Pool(jobs) as pool:
        for result in pool.imap(functools.partial(_attempt, kind), waiting, 50):
            results.append(result)
            if rows and not isinstance(result, str):
                with rows.open("a", encoding="utf-8") as file:
                    file.write(json.dumps(result._asdict()) + "\n")
    return results


def _row(kind: str, own: Sequence[Outcome]) -> list[str | int]:
    link_v, current, cell_v, soc = map(max, zip(*(each.excess for each in own), strict=True))
    named = [each.named_after for each in own if each.named_after is not None]
    passing = sum(each.periods_beyond > 0 for each in own)
    return [
        kind,
        passing,
        sum(map(is_too_long, own)),
        max(each.periods_beyond for each in own),
        f"{current:.0%}, {1e3 * cell_v:.0f} mV, {100 * soc:.1f}, {link_v:.0f} V" if passing else "",
        len(named),
        f"{median(named):.0f}, {max(named)}" if named else "",
        f"{fmean(each.load_lost for each in own):.0%}",
        sum(each.healthy_pack_off for each in own),
    ]


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", nargs="?", type=int, default=3000)
    parser.add_argument("first_seed", nargs="?", type=int, default=0)
    parser.add_argument("--kind", choices=ROWS, help="draw only this kind of fault")
    parser.add_argument("--jobs", type=int, default=1, help="how many sequences run at once")
    parser.add_argument("--rows", type=Path, help="append each outcome to this file, and skip those it has")
    given = parser.parse_args(argv)
    seeds = range(given.first_seed, given.first_seed + given.count)
    results = _run_all(seeds, given.kind, given.jobs, given.rows)
    errors = [each for each in results if isinstance(each, str)]
    outcomes = [each for each in results if not isinstance(each, str)]
    by_kind = {kind: own for kind in ROWS if (own := [each for each in outcomes if each.kind == kind])}
    print_table(_TITLES, (_row(kind, own) for kind, own in by_kind.items()))
    print(f"\n{len(results)} sequences of {len(by_kind)} kinds, {len(errors)} exceptions", *errors, sep="\n")
    too_long = {kind: [each.seed for each in own if is_too_long(each)] for kind, own in by_kind.items()}
    for kind, found in too_long.items():
        if found:
            print(f"{kind}: {len(found)} too long, such as seeds {found[:_MOST_SEEDS]}")
    return int(bool(errors) or any(found for kind, found in too_long.items() if kind != SEVERAL))


if __name__ == "__main__":
    sys.exit(main())
