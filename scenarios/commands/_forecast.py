"""Warn a user early that a run will take long, and suggest a control period that would shorten it."""

import time

from ..runner import LONG_PERIODS_S, Progress
from ._common import console

# A run with more than _LONG_S left counts as long. Its speed is measured over _SAMPLE_S.
_LONG_S, _SAMPLE_S = 60.0, 3.0


def with_forecast(progress: Progress, period_s: float) -> Progress:
    """Wrap a progress callback so that it prints the forecast once.

    The speed is measured from the first call, because compiling has finished by then.
    """
    first: tuple[float, float] | None = None
    told = False

    def report(done_s: float, total_s: float) -> None:
        nonlocal first, told
        progress(done_s, total_s)
        first = first or (time.monotonic(), done_s)
        spent_s = time.monotonic() - first[0]
        if not told and spent_s > _SAMPLE_S and done_s > first[1]:
            told = True
            if sentence := forecast(spent_s * (total_s - done_s) / (done_s - first[1]), period_s):
                console(stderr=True).print(sentence, soft_wrap=True)

    return report


def forecast(left_s: float, period_s: float) -> str | None:
    """Return the warning for a run that has `left_s` to go, or None if the run is not long."""
    if left_s <= _LONG_S:
        return None
    sentence = f"This run may take another {left_s / 60:,.0f} min."
    longer = [each for each in LONG_PERIODS_S if each > 2 * period_s]
    if not longer:
        return sentence
    better_s = next((each for each in longer if left_s * period_s / each <= _LONG_S), longer[-1])
    return (
        f"{sentence} With --set control.period_s={better_s:g} it has {better_s / period_s:,.0f} times fewer "
        "periods, and follows the load less closely."
    )
