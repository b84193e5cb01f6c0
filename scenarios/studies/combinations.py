"""List the runs of a sweep: every combination of the listed values, times the draws from distributions."""

import itertools
import math
import re
import tomllib
import zlib
from collections.abc import Iterable, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from ...models.errors import InputError
from ..definition.overrides import parse_settings
from .batch import check_count

MOST_RUNS = 100_000
SEED = "plant.seed"
_RANGE = re.compile(r"(-?\d{1,18})\s*\.\.\s*(-?\d{1,18})")
_DISTRIBUTION = re.compile(r"(uniform|loguniform|normal)\s*\((.*)\)")
# A quoted string, a bracket or a comma.
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|[][{}(),]""")


def combinations(
    vary: Mapping[str, Any], samples: int | None, seed: int, own_seed: bool
) -> list[dict[str, Any]]:
    """Return each run's settings. Each sample gets its own plant seed, unless the user set one (`own_seed`).

    Every combination gets the same draws, so the combinations differ only in the listed keys. A key's draws
    depend only on `seed` and the key's name, so adding samples or keys does not change the earlier draws.
    """
    check_count("seed", seed, 0, 2**62)
    drawn = {key: values for key, values in vary.items() if hasattr(values, "ppf")}
    listed = {key: _as_list(key, values) for key, values in vary.items() if key not in drawn}
    if samples is not None:
        check_count("samples", samples, 1, MOST_RUNS)
        if own_seed and not drawn:
            raise InputError(
                f"the samples would all be alike, because {SEED} "
                "is fixed; leave it out, or give a distribution"
            )
    elif drawn:
        raise InputError(
            f"{next(iter(drawn))}: a distribution needs a number of samples, such as --samples 100"
        )
    elif not listed:
        raise InputError("nothing is varied; give --vary KEY=V1,V2 or --samples N")
    count = (samples or 1) * math.prod(len(values) for values in listed.values())
    if count > MOST_RUNS:
        raise InputError(
            f"the sweep would have {count:,} runs, and the limit is {MOST_RUNS:,}; give fewer values"
        )

    draws = {key: _draws(key, distribution, samples or 1, seed) for key, distribution in drawn.items()}
    if samples and not own_seed:
        draws[SEED] = list(range(seed, seed + samples))
    return [
        dict(zip(listed, combination, strict=True)) | {key: values[sample] for key, values in draws.items()}
        for combination in itertools.product(*listed.values())
        for sample in range(samples or 1)
    ]


def parse_vary(options: Iterable[str]) -> dict[str, Any]:
    """Parse --vary options of the forms `KEY=V1,V2`, `KEY=1..100` and `KEY=uniform(0.1,0.2)`."""
    vary = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        if not key or not text:
            raise InputError(
                f"--vary {option}: write it as KEY=V1,V2, such as control.switching_weight=0.5,1,2"
            )
        if key in vary:
            raise InputError(f"--vary {key}: the key is given twice; list all of its values in one option")
        if match := _DISTRIBUTION.fullmatch(text):
            vary[key] = _distribution(option, *match.groups())
        else:
            vary[key] = [value for item in _items(text) for value in _values(key, item)]
    return vary


def _items(text: str) -> list[str]:
    """Split at the commas that are not within brackets or quotes."""
    depth, cuts = 0, [-1]
    for token in _TOKEN.finditer(text):
        depth += (token[0] in "[{(") - (token[0] in "]})")
        if token[0] == "," and depth == 0:
            cuts.append(token.start())
    return [text[start + 1 : end].strip() for start, end in itertools.pairwise([*cuts, len(text)])]


def _values(key: str, item: str) -> list[Any]:
    if not item:
        raise InputError(f"--vary {key}: a value is missing beside a comma; add it, or remove the comma")
    if match := _RANGE.fullmatch(item):
        first, last = map(int, match.groups())
        if not 0 <= last - first < MOST_RUNS:
            raise InputError(f"--vary {key}={item}: a range must rise, by less than {MOST_RUNS:,}")
        return list(range(first, last + 1))
    return [parse_settings([f"{key}={item}"])[key]]


def _distribution(option: str, kind: str, arguments: str) -> Any:
    from scipy import stats

    try:
        first, second = map(float, tomllib.loads(f"both = [{arguments}]")["both"])
    except (ValueError, TypeError, RecursionError):
        first = second = math.nan
    if kind == "uniform" and first < second:
        return stats.uniform(first, second - first)
    if kind == "loguniform" and 0 < first < second:
        return stats.loguniform(first, second)
    if kind == "normal" and second > 0:
        return stats.norm(first, second)
    raise InputError(
        f"--vary {option}: write uniform(LOW,HIGH), loguniform(LOW,HIGH) with LOW above 0, or normal(MEAN,SD)"
    )


def _draws(key: str, distribution: Any, samples: int, seed: int) -> list[Any]:
    quantiles = np.random.default_rng([seed, zlib.crc32(key.encode())]).random(samples)
    values = np.asarray(distribution.ppf(quantiles))
    return (values.astype(int) if hasattr(distribution, "pmf") else values).tolist()


def _as_list(key: str, values: Any) -> list[Any]:
    is_many = isinstance(values, Iterable) and not isinstance(values, str | bytes | Mapping)
    listed = [_plain(value) for value in itertools.islice(values, MOST_RUNS + 1)] if is_many else []
    if not listed:
        raise InputError(f"{key}: give a list of values, or a scipy.stats distribution; got {values!r:.60}")
    return listed


def _plain(value: Any) -> Any:
    """Convert a numpy value or a path to the plain type that TOML would give."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    return str(value) if isinstance(value, PurePath) else value
