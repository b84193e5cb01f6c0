"""Recording the samples around each switch while the supervisor runs, and reporting what they identify."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...models.compiled.bundle import Bundle
from ...models.compiled.kernel import Floats, Ints, Records, record_type
from ...models.compiled.stage import stage
from ...models.site.site import Site
from ..readings import Readings
from ..site import Model
from .windows import BEFORE, LENGTHS, TOO_FAST, Finding, cut

_KEPT = 16_384  # the number of periods that the ring buffer keeps
_LONGEST_PERIOD_S = 0.1  # Over a longer period, the cells' own relaxation dominates the transient.
_MOST_PACKS = 16
_LONGEST_WINDOW = LENGTHS[-1]
_WRITTEN, _QUIET = range(2)  # the ring's counters: rows written, and periods since the last switch

# A value that was not measured is NaN.
_SITE_SAMPLE = record_type(time_s=float, link_v=float)
_PACK_SAMPLE = record_type(
    current_a=float,
    modules_v=float,  # of the inserted modules, at that current
    modules_ohm=float,
    switched_v=float,  # 0 if the pack did not switch as the period began
    conducting=np.bool_,
)


@dataclass(frozen=True)
class Identified:
    """One identified quantity: its `value` and its standard deviation `std`, both in the quantity's unit.

    If it could not be identified, both are None and `unobservable` gives the reason.
    """

    value: float | None = None
    std: float | None = None
    unobservable: str | None = None


@dataclass(frozen=True)
class LinkState:
    """The identified circuit of the DC link, as `Supervisor.identify_link()` returns it.

    - `capacitance_f`: the link's capacitance, in farads.
    - `inductance_h`: each pack's inductance, in henries, by the pack's name.

    Each quantity is an `Identified` with three fields. `value` is the estimate, and `std` is one standard
    deviation in the same unit. If the quantity could not be identified, both are None and `unobservable` is a
    text that gives the reason. Otherwise `unobservable` is None.
    """

    capacitance_f: Identified
    inductance_h: dict[str, Identified]

    def findings(self) -> list[str]:
        """Return a line of text for each value that was identified."""
        named = [("the link's capacitance", self.capacitance_f, "F")]
        named += [(f"the inductance of pack {name!r}", each, "H") for name, each in self.inductance_h.items()]
        return [
            f"identified {what}: {each.value:.3g} {unit} ± {each.std / each.value:.0%}"
            for what, each, unit in named
            if each.value and each.std
        ]


class _Ring(Bundle):
    """A ring buffer.

    Each kept period has a record in `site`, and a row of `packs` with a record for each pack.
    """

    site: Records
    packs: Records
    counts: Ints

    transient = ("site", "packs", "counts")  # No decision depends on the link's identification.


class LinkEstimator:
    """The link's estimator. `observe` only copies each period's readings, and `state` does the fit."""

    def __init__(self, site: Site) -> None:
        self._site, count = site, len(site.packs)
        self._never = None
        if site.control.period_s > _LONGEST_PERIOD_S:
            self._never = f"the period is longer than {_LONGEST_PERIOD_S:g} s"
        elif count > _MOST_PACKS:
            self._never = f"there are more than {_MOST_PACKS} packs"
        rows = 0 if self._never else _KEPT
        counts = np.array([0, _LONGEST_WINDOW])
        self._ring = _Ring(np.zeros(rows, _SITE_SAMPLE), np.zeros((rows, count), _PACK_SAMPLE), counts)

    def observe(self, readings: Readings, model: Model) -> None:
        if not self._never:
            _observe(readings, model, self._ring)

    def state(self, resistance_ohm: Sequence[float] | Floats) -> LinkState:
        """Fit the recorded transients, given a rough value of each pack's whole resistance.

        This can take seconds, so call it outside the control loop.
        """
        names = [pack.name for pack in self._site.packs]
        with np.errstate(all="ignore"):
            found = self._findings(np.asarray(resistance_ohm, float))
        *inductances, capacitance = (
            Identified(unobservable=each) if isinstance(each, str) else Identified(*each) for each in found
        )
        return LinkState(capacitance, dict(zip(names, inductances, strict=True)))

    def _findings(self, resistance_ohm: Floats) -> list[Finding]:
        size, link = len(resistance_ohm) + 1, self._site.link
        written = 0 if self._never else int(self._ring.counts[_WRITTEN])
        order = np.arange(max(written - _KEPT, 0), written) % _KEPT
        site, rows = self._ring.site[order], self._ring.packs[order]
        samples = np.column_stack([rows["current_a"], site["link_v"]])
        change_a, change_v = (
            rows[name] - np.roll(rows[name], 1, axis=0) for name in ("current_a", "modules_v")
        )
        steps_v = np.where(rows["switched_v"] != 0, change_v + rows["modules_ohm"] * change_a + 1e-12, 0.0)
        windows = cut(site["time_s"], samples, steps_v, rows["conducting"], self._site.control.period_s)
        if windows is None:
            return [
                self._never
                or "too few switches are far enough from other switches and large enough against the noise"
            ] * size
        resistance_ohm = resistance_ohm[windows.packs]
        if not np.all((resistance_ohm > 0) & np.isfinite(resistance_ohm)):
            return ["the packs' resistances are not known"] * size
        if windows.settle_at_once(resistance_ohm):
            return [TOO_FAST] * size

        from .fit import fit

        found = fit(windows, resistance_ohm, (link.inductance_h, link.resistance_ohm))
        findings = dict(zip([*windows.packs.tolist(), size - 1], found, strict=True))
        return [findings.get(index, "the pack was not connected") for index in range(size)]


@stage
def _observe(readings: Readings, model: Model, ring: _Ring) -> None:
    counts, switched = ring.counts, False
    for total in model.packs:
        switched |= total.switched_v != 0.0
    counts[_QUIET] = 0 if switched else counts[_QUIET] + 1
    if counts[_QUIET] >= _LONGEST_WINDOW + BEFORE and counts[_WRITTEN] >= BEFORE:
        # During a long rest only the last few rows are kept, for the next switch, so that the rest does not
        # push earlier switches out of the ring.
        counts[_WRITTEN] -= 1
        for row in range(counts[_WRITTEN] - BEFORE + 1, counts[_WRITTEN]):
            ring.site[row % _KEPT] = ring.site[(row + 1) % _KEPT]
            for index in range(len(model.packs)):
                ring.packs[row % _KEPT, index] = ring.packs[(row + 1) % _KEPT, index]
    row = counts[_WRITTEN] % _KEPT
    counts[_WRITTEN] += 1
    ring.site[row].time_s, ring.site[row].link_v = readings.site[0].time_s, readings.site[0].link_v
    for index in range(len(model.packs)):
        sample, total = ring.packs[row, index], model.packs[index]
        sample.current_a, sample.conducting = readings.packs[index].current_a, total.conducting
        sample.modules_v, sample.modules_ohm = total.modules_v, total.modules_ohm
        sample.switched_v = total.switched_v
