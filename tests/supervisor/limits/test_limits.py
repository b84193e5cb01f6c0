"""The stated limits, put to a plant that shares no code with ours."""

import itertools

import numpy as np
import pytest

from multipack.models import Site
from multipack.models.site.layout import Layout
from tests.support.rig import CHARGE_A, COARSE, DESIGN_3, DISCHARGE_A, Rig
from tests.support.sites import pack, tables


@pytest.mark.parametrize("groups", [DESIGN_3, COARSE], ids=["fine", "coarse"])
@pytest.mark.parametrize("soc", [0.1, 0.5, 0.93])
@pytest.mark.parametrize("seed", range(3))
def test_at_a_slow_period_a_load_may_jump_to_either_limit_at_any_time(seed, soc, groups):
    rig = Rig(packs=3, groups=groups, period_s=1.0, soc=soc, soc_spread=0.01, voltage_v=700.0, seed=seed)
    rig.run([0] * 3 + [30, -30] * 3)
    rig.broken.clear()
    reached_a = []
    for way in np.random.default_rng(seed).choice([-1, 0, 1], 12).repeat(3):
        rig.step(lambda d, way=way: way * (d.discharge_limit_a if way > 0 else d.charge_limit_a))
        assert 0.95 * 700 <= rig.link_v <= rig.max_voltage_v
        reached_a.append(abs(rig.load_a))
    assert not rig.broken and not rig.events
    assert 0.4 * 3 * CHARGE_A < max(reached_a) <= 3 * DISCHARGE_A


@pytest.mark.parametrize(
    "sizes", [[15] * 5 + [6, 5, 4], [12] * 6, [24] * 5 + [12, 12, 1, 1], [7], [6, 6, 6, 4, 4]]
)
def test_a_packs_step_is_the_widest_gap_between_the_counts_that_it_can_make(sizes):
    sums = sorted({np.dot(sizes, config) for config in itertools.product((0, 1), repeat=len(sizes))})
    gaps = [b - a for a, b in itertools.pairwise(sums) if b > sum(sizes) / 4 and a < sum(sizes) * 3 / 4]
    site = tables(packs=[pack("a", [(1, size) for size in sizes])], link={"voltage_v": 3.6 * sum(sizes)})
    assert Layout(Site.from_dict(site)).packs["step_cells"][0] == max(gaps)
