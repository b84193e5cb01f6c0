"""Where H wants each module's SoC, so that wear and heat go to those that can best take them.

A module that is more worn or warmer than its pack is held back: it keeps more charge than the others
while they discharge, and more room while they charge. So its cycles are shallower. What it holds back is
a share of what the pack has left, so that all still empty, or fill, together; and that share is one that
the pack's spare voltage lets it catch up. The packs are steered against each other in the same way.

The offsets move only as fast as charge flows, so the inner loop never sees a step in them.
"""

import numpy as np

from ...estimators.soc import SCALE
from ...models.kernel import Floats
from ..monitor.observer import Observer
from ..monitor.status import OUTER

# At a weight of 1, a module this far from the mean is held back by three quarters of the most.
_SOH, _WARMTH_C = 0.012, 4.0
_SURE_SOH = 0.02  # an estimate that is this unsure counts half
# The share of the spare voltage that catching up may need. What fails to catch up on discharge is lost
# to the load, and a worn module is better off low than high, so most of the steering is done on charge.
_CAUTION = (0.4, 0.7)
_MOST_SPARE = 0.8
_PACK_SPARE = 0.2  # how much more than its share a pack can be counted on to carry
_REST = 0.9  # the most of its share of the work that a module is let off
_LAST_SOC = 0.05  # a discharge's offsets are gone this near to empty, and its spare voltage is judged there
_RESERVE = 0.1  # of that voltage, for the drop under load and for making each count of cells


class Steering:
    """Its arrays have an entry for each module, and then for each pack: the packs are one more group."""

    def __init__(self, observer: Observer) -> None:
        self._observer = observer
        self._layout = layout = observer.layout
        self._control = control = layout.site.control
        self._owner, packs = layout.modules["pack"], len(layout.packs)
        self._group = np.append(self._owner, np.full(packs, packs))
        self._starts = np.append(layout.packs["start"], len(self._owner))
        last_v = [
            np.interp(control.min_soc + _LAST_SOC, cell["soc"][:n], cell["ocv_v"][:n])
            for cell, n in zip(layout.cells, layout.cells["points"], strict=True)
        ]
        self._cells = layout.modules["cells"].copy()
        self._last_v = self._cells * np.array(last_v)[layout.modules["cell"]]
        self._rated_wh = self._cells * layout.nominal_v * layout.of_cell("capacity_ah")
        self._offsets = np.zeros(len(self._group))
        self._portion = np.zeros(len(self._group))  # of its group's energy
        self.offset_soc: Floats = np.zeros(len(self._owner))  # above the mean

    def move(self, seconds: float) -> None:
        """Follow the charge that the packs' present shares move in this time."""
        observer, control, group = self._observer, self._control, self._group
        circuits, packs = observer.estimator.circuits, observer.packs
        usable = (observer.modules["limit_a"].min(axis=1) >= 0) & packs["on_line"][self._owner]
        module_wh = usable * self._rated_wh * circuits["soh"]
        energy_wh = np.append(module_wh, self._layout.pack_sums(module_wh))
        group_wh = np.maximum(np.add.reduceat(energy_wh, self._starts), 1e-9)
        self._portion = energy_wh / group_wh[group]

        link_v = max(observer.site["asked_v"][0], 1e-9)
        down, up = self._spare(usable, link_v)
        soc = self._means(self._with_packs(circuits["soc"]))
        left, room = np.maximum(soc - control.min_soc, 0.0), np.maximum(control.max_soc - soc, 0.0)
        current_a = np.append(packs["share_a"], packs["share_a"].sum())
        falls, moved = current_a >= 0, np.abs(current_a) * link_v * seconds / (3600 * group_wh)
        sign, spare = np.where(falls, 1.0, -1.0)[group], np.where(falls, down, up)
        ahead = np.maximum(np.where(falls, left - _LAST_SOC, room) - moved, 0.0)

        wanted = self._held() * (np.where(falls, *_CAUTION) * spare * ahead)[group] - sign * self._offsets
        slower = np.clip(wanted, 0.0, _REST * moved[group])
        faster = np.clip(-wanted, 0.0, (spare * moved)[group])
        less, more = self._means(slower) + 1e-100, self._means(faster) + 1e-100
        both = np.minimum(less, more)  # what some are let off, the others must do
        offsets = self._offsets + sign * (slower * (both / less)[group] - faster * (both / more)[group])
        lowest, highest = -np.minimum(up * room, left), np.minimum(down * left, room)
        self._offsets = offsets = self._centred(np.clip(offsets, lowest[group], highest[group]))
        self.offset_soc = offsets[: len(self._owner)] + offsets[len(self._owner) :][self._owner]

    def _held(self) -> Floats:
        """How far each is to be held back, from -1 to 1."""
        known, control = self._observer.estimator, self._control
        doubt = self._with_packs(known.estimates["covariance"][:, SCALE, SCALE]) / _SURE_SOH**2
        wear = -self._centred(self._with_packs(known.circuits["soh"])) / (_SOH * (1 + doubt))
        warmth = self._centred(self._with_packs(known.circuits["temperature_c"])) / _WARMTH_C
        held = self._centred(np.tanh(control.health_weight * wear + control.temperature_weight * warmth))
        held *= self._portion > 0
        return held / np.maximum(np.maximum.reduceat(np.abs(held), self._starts), 1.0)[self._group]

    def _spare(self, usable: np.ndarray, link_v: float) -> tuple[Floats, Floats]:
        """How much faster than its group's mean a member can discharge, and charge, as a share."""
        observer, sums = self._observer, self._layout.pack_sums
        down = sums(usable * self._last_v) / link_v - 1 - _RESERVE
        up = sums(usable * self._cells * observer.estimator.circuits["ocv_v"]) / link_v - 1
        between = _PACK_SPARE * (observer.site["mode"][0] == OUTER)
        # Near empty, a pack with no voltage to spare has no current to spare either.
        down = np.append(down, down.min(where=observer.packs["on_line"], initial=between))
        return down.clip(0, _MOST_SPARE), np.append(up.clip(0, _MOST_SPARE), between)

    def _means(self, values: Floats) -> Floats:
        """Each group's, by energy."""
        return np.add.reduceat(self._portion * values, self._starts)

    def _centred(self, values: Floats) -> Floats:
        return values - self._means(values)[self._group]

    def _with_packs(self, values: Floats) -> Floats:
        return np.append(values, self._layout.pack_sums(self._portion[: len(values)] * values))
