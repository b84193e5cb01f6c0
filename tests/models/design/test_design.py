import itertools
import json
import math
import random
from collections import defaultdict

import numpy as np
import pytest
from typer.testing import CliRunner

from multipack.models.design import levels
from multipack.models.design.levels import Bridges, Span
from multipack.models.design.propose import propose
from multipack.models.errors import InputError
from multipack.scenarios.cli import app
from multipack.scenarios.commands._design import Conditions, describe, open_cell

# Tables 1 and 2 of US 2025/0266693 A1, from 150 cells up in steps of 3. A dash is a gap.
DESIGN_1 = (
    "6,5/2,10 7,4/3,9 8,3/4,8 5,7 6,6 7,5/3,10 8,4/4,9 5,8 6,7 7,6 8,5/4,10 5,9 6,8 7,7 8,6 5,10 6,9 7,8 "
    "8,7 - 6,10 7,9 8,8 - - 7,10 8,9 - - - 8,10"
)
DESIGN_2 = (
    "9,5/10,0 10,1 10,2 10,3 10,4 10,5/11,0 11,1 11,2 11,3 11,4 11,5/12,0 12,1 12,2 12,3 12,4 12,5/13,0 "
    "13,1 13,2 13,3 13,4 13,5/14,0 14,1 14,2 14,3 14,4 14,5/15,0 15,1 15,2 15,3 15,4 15,5"
)


def invoke(line):
    return CliRunner().invoke(app, ["design", *line.split()], catch_exceptions=False).stdout


def design(line):
    return json.loads(invoke(f"{line} --json"))


def brute_force(groups):
    found = defaultdict(list)
    for choice in itertools.product(*(range(-g.modules * g.full, g.modules + 1) for g in groups)):
        found[sum(n * group.cells for n, group in zip(choice, groups, strict=True))].append(list(choice))
    return found


def worst_step(sizes, span):
    sums = {0}
    for size in sizes:
        sums |= {total + size for total in sums}
    if max(sums) < span.high:
        return math.inf
    return max(b - a for a, b in itertools.pairwise(sorted(sums)) if b > span.low and a < span.high)


@pytest.mark.parametrize(("layout", "table"), [("8x15 10x12", DESIGN_1), ("15x15 5x3", DESIGN_2)])
def test_the_patents_tables(layout, table):
    published = {
        str(150 + 3 * n): sorted(json.loads(f"[{way}]") for way in ways.split("/"))
        for n, ways in enumerate(table.split())
        if ways != "-"
    }
    assert {level: ways for level, ways in design(layout)["levels"].items() if int(level) >= 150} == published


def test_design_3():
    result = design("13x15 3x6 3x5 3x4 --voltage-v 600:660 --current-a 200 --switch-resistance-ohm 0.001")
    assert result["levels"]["215"] == [[12, 2, 3, 2], [12, 3, 1, 3], [13, 1, 2, 1], [13, 2, 0, 2]]
    assert all(result["alternatives"][str(level)] >= 2 for level in range(195, 216))
    assert result["gaps"] == [[1, 3], [7, 7], [233, 233], [237, 239]]
    assert (result["cells"], result["bridges"], result["cut"]) == (240, 22, False)
    assert result["needed_levels"] == [143, 220]
    assert result["resolution_v"] == 4.18
    assert result["switch_loss_w"] == pytest.approx(22 * 0.001 * 200**2)
    # Without a 15-cell module, 225 - 7 is a gap inside the range.
    assert [failure["resolution_cells"] for failure in result["failures"]] == [2, 1, 1, 1]


@pytest.mark.parametrize("seed", range(40))
def test_random_layouts_agree_with_brute_force(seed):
    draw = random.Random(seed)
    groups = [
        Bridges(draw.randint(1, 4), draw.randint(1, 16), draw.random() < 0.2) for _ in range(seed % 5 + 1)
    ]
    expected = brute_force(groups)
    assert levels.reachable(groups).tolist() == sorted(expected)
    assert levels.count_alternatives(groups) == {level: len(ways) for level, ways in expected.items()}
    for most in (1, 3, 10**6):
        assert levels.list_alternatives(groups, most) == {n: ways[:most] for n, ways in expected.items()}
    missing = [n for gap in levels.gaps(levels.reachable(groups)) for n in range(gap.low, gap.high + 1)]
    assert missing == sorted(set(range(min(expected), max(expected))) - set(expected))


def test_astronomical_layouts_are_counted_and_cut():
    sizes = [n % 16 + 1 for n in range(256)]
    result = design(" ".join(f"1x{size}" for size in sizes))
    assert result["cut"]
    assert sum(result["alternatives"].values()) == 2**256
    assert all(np.dot(ways[-1], sizes) == int(level) for level, ways in result["levels"].items())


@pytest.mark.parametrize("seed", range(20))
def test_proposals_have_the_fewest_bridges(seed):
    draw = random.Random(seed)
    low, step, largest, spare = draw.randint(0, 15), draw.randint(1, 3), draw.randint(3, 7), seed % 2 == 1
    span = Span(low, low + draw.randint(1, 10))

    def serves(sizes):
        cases = itertools.combinations(sizes, len(sizes) - spare)
        return all(worst_step(case, span) <= step for case in cases)

    fewest = next(
        count
        for count in itertools.count(1)
        if any(map(serves, itertools.combinations_with_replacement(range(1, largest + 1), count)))
    )
    found = propose(span, step, largest, spare=spare)
    assert found.proven and found.layouts
    for layout in found.layouts:
        sizes = [group.cells for group in layout for _ in range(group.modules)]
        assert len(sizes) == fewest and serves(sizes)
        assert levels.widest_step(levels.reachable(layout), span) == worst_step(sizes, span)


def test_text_output():
    assert "12,2,3,2" in invoke("13x15 3x6 3x5 3x4")
    assert "out of reach" in invoke("4x15 --voltage-v 720")
    assert "No layout has fewer" in invoke("--voltage-v 40:50 --resolution-v 4 --cell lfp --largest 8")


@pytest.mark.parametrize(
    "line",
    [
        *("", "13", "0x4", "257x1", "3x4 --cell nmx", "3x4 --voltage-v 9:3", "3x4 --voltage-v nan"),
        *("3x4 --current-a nan", "3x4 --resolution-v 5", "--resolution-v 5", "3x4 --spare"),
        *("--voltage-v 700 --resolution-v 1", "--voltage-v 90000 --resolution-v 5"),
    ],
)
def test_bad_input(line):
    with pytest.raises(InputError):
        invoke(line)


@pytest.mark.parametrize("seed", range(20))
def test_the_window_agrees_with_trying_every_level_at_every_soc(seed):
    random = np.random.default_rng(seed)
    groups = [Bridges(int(random.integers(1, 7)), int(random.integers(1, 25))) for _ in range(1 + seed % 2)]
    cell, reached = open_cell(("lfp", "nmc")[seed % 3 == 0]), levels.reachable(groups)
    low_v = random.uniform(1, 3.5) * reached[-1]
    high_v = low_v * random.uniform(1.02, 1.6)
    soc = np.linspace(0, 1, 20_001)
    link_v = np.outer(np.interp(soc, cell.ocv.soc, cell.ocv.voltage_v), reached)
    within = ((low_v <= link_v) & (link_v <= high_v)).any(axis=1)
    window = describe(groups, Conditions(cell, (low_v, high_v), 100, 2e-4), 1)["window"]
    assert window["soc_share"] == pytest.approx(within.mean(), abs=1e-3)
    assert window["works"] == within.all()


def test_a_rack_of_coarse_modules_works_behind_an_inverters_window(multipack):
    out = multipack("design", "9x16", "--cell", "lfp", "--voltage-v", "300:420")[1]
    assert "works from full to empty" in out and "out of reach" not in out
    assert "add modules" in multipack("design", "6x16", "--cell", "lfp", "--voltage-v", "300:420")[1]
