"""On a first run, compile the later stages of the loop on a second core while the earlier ones compile."""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator

import numpy as np

from ...estimators.site import SiteEstimator
from ...models.kernel import is_cached
from ...models.layout import Layout
from ...models.site import Site
from ...supervisor.balance.records import Targets
from ...supervisor.command import Command
from ...supervisor.guard import Guard
from ...supervisor.limits.operating import OperatingLimits
from ...supervisor.monitor.status import Health
from ...supervisor.mpc.planner import Planner
from ...supervisor.mpc.search import solver
from ...supervisor.request import RequestReader


@contextlib.contextmanager
def compiling_search(needed: bool) -> Iterator[None]:
    """The result arrives through the cache on disk. If it does not, the run compiles them itself."""
    if not needed or (os.cpu_count() or 1) < 2 or is_cached(solver._search):
        yield
        return
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def _compile_later_stages() -> None:
    """Call each once on an empty state, in about the reverse of the order in which a run needs them."""
    pack = {"name": "a", "groups": [{"modules": 2, "cells": 1}]}
    layout = Layout(Site.from_dict({"packs": [pack], "link": {"voltage_v": 4.0}}))
    model, health, last = SiteEstimator(layout).model, Health.of(layout), Command.of(layout)
    request = RequestReader(layout.site, np.ones(1)).read(None, 0.0)
    limits, targets, planner = OperatingLimits(layout), Targets.of(layout), Planner(layout, sub_cells=True)
    solver.Search(planner.problem).solve(planner.problem)
    limits.stated_a(model, health, last, last)
    Guard(layout).first_safe(last, last, model, health, request)
    planner.formulate(model, health, limits.limits, targets, request, last)


if __name__ == "__main__":
    _compile_later_stages()
