"""The constant parts of the inner loop's problem: its horizon stages, its items and its weights."""

import math

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.site.layout import Layout
from ...models.site.site import SUB_CELL_PARTS, Control
from .problem import Problem, new_problem
from .sub_cell import ITEMS

# By default, each of two errors costs 1 a second: an error of the link's voltage, and an error between the
# packs. Each is the larger of a fraction of the link's voltage and a fraction of the finest step that a pack
# can make. On a 720 V link with fine steps they are 0.5 V and 0.24 V. The error between packs is always the
# smaller, so that no pack steps ahead of the others just to halve the link's error.
_LINK_ERROR, _LINK_ERROR_STEPS = 7e-4, 0.055
_PACK_ERROR, _PACK_ERROR_STEPS = 3.4e-4, 0.04
_SWITCH = 0.15  # the default cost of a switch for each second of horizon, on a site with one pack
# The fraction of the horizon's weight that is added to the first stage, which alone is carried out.
_FIRST_STAGE = 0.5


def stage_lengths_s(control: Control) -> Floats:
    """Return the length of each horizon stage.

    The first stage is one period, and the others grow by a common ratio to fill the horizon.
    """
    horizon_s = control.horizon_s or max(1.0, control.stages * control.period_s)
    if control.stages == 1:
        return np.array([horizon_s])
    powers, low, high = np.arange(control.stages), 1.0, horizon_s / control.period_s
    for _ in range(60):
        ratio = math.sqrt(low * high)
        low, high = (ratio, high) if control.period_s * np.sum(ratio**powers) < horizon_s else (low, ratio)
    return np.asarray(control.period_s * low**powers, np.float64)


def stage_weights_s(lengths_s: Floats) -> Floats:
    """Return the time that each horizon stage counts as in the cost.

    Weighted by its length alone, the first stage would be too short for any error in it to justify a switch.
    A plan would then accept an error now in order to be ready for a later load.
    """
    weights_s = (1.0 - _FIRST_STAGE) * lengths_s
    weights_s[0] += _FIRST_STAGE * lengths_s.sum()
    return weights_s


def site_problem(layout: Layout, sub_cells: bool) -> Problem:
    """Return the site's problem, with its weights set.

    With `sub_cells`, each pack that has a sub-cell stage gets that stage's items after its modules.
    """
    control, lengths_s = layout.site.control, stage_lengths_s(layout.site.control)
    parts = np.array(
        [SUB_CELL_PARTS[pack.sub_cell] if sub_cells and pack.sub_cell else 1 for pack in layout.site.packs]
    )
    added = ITEMS * (parts > 1)
    before = np.cumsum(added) - added
    problem = new_problem(layout.packs["start"] + before, layout.packs["stop"] + before + added, lengths_s)
    problem.modules["size"][np.arange(len(layout.modules)) + before[layout.modules["pack"]]] = (
        layout.module_sizes()
    )

    steps_v = (
        layout.packs["step_cells"] * np.minimum.reduceat(layout.nominal_v, layout.packs["start"]) / parts
    )
    link_v, step_v = layout.site.link.voltage_v, steps_v.min()
    link_error_v = max(_LINK_ERROR * link_v, _LINK_ERROR_STEPS * step_v)
    pack_error_v = max(_PACK_ERROR * link_v, _PACK_ERROR_STEPS * step_v)
    problem.head["voltage_weight"] = control.voltage_weight / link_error_v**2
    problem.head["current_weight"] = control.current_weight / pack_error_v**2
    problem.head["switch_cost"] = control.switching_weight * price_unit(layout) * lengths_s.sum()
    return problem


def price_unit(layout: Layout) -> float:
    """Return the default cost of a switch for each second of horizon.

    Each pack can gain only its part of the tracking cost, so a switch must cost less where there are more
    packs.
    """
    return _SWITCH / len(layout.packs)
