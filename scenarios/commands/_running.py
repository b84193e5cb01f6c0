"""Run a prepared scenario from the command line."""

from typing import TYPE_CHECKING

from ..result import Result
from ..runner import ClosedLoop, Progress
from ._compile import compile_on_all_cores
from ._forecast import with_forecast

if TYPE_CHECKING:
    from ..lifetime.life import Life


def run_to_the_end(loop: "ClosedLoop | Life", progress: Progress) -> Result:
    """Run to the end. Except for a life study, first compile on all cores, and warn if the run will be
    long."""
    if isinstance(loop, ClosedLoop):
        compile_on_all_cores(loop.program)
        progress = with_forecast(progress, loop.scenario.control.period_s)
    return loop.run(progress)
