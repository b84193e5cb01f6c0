"""Obstacles: reasons, found from the data sheet alone, why a site cannot keep its link within the window.

There are three kinds. A pack's voltage can be too low with all of its modules inserted. A pack's steps can be
too coarse for the window. Two packs can have no voltages that are close enough to connect in parallel.
"""

import itertools

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.site.layout import Layout
from ...models.site.site import Pack, Site
from ..messages import Setpoint, window_v

_SOC_POINTS = 101  # the number of SoC values that are checked, evenly spread over the SoC window
# The room that a sensor's error and a light load need within the window, as a fraction of the link's voltage.
# Half of it is needed at each edge.
_LEAST_ROOM = 0.03
_STRANDED = 0.02  # unusable charge is reported only above this fraction of the SoC window


def obstacles(site: Site, setpoint: Setpoint) -> list[str]:
    """Return a sentence for each obstacle, with its remedy. Of identical packs, only the first is named."""
    low_v, high_v = window_v(setpoint, site)
    if low_v <= 0:
        return []
    socs = np.linspace(site.control.min_soc, site.control.max_soc, _SOC_POINTS)
    kinds = {(pack.cell, pack.groups): index for index, pack in reversed(list(enumerate(site.packs)))}
    levels_v = {index: _levels_v(site, site.packs[index], socs) for index in sorted(kinds.values())}
    found = [
        f"pack {site.packs[index].name!r} {reason}"
        for index, own_v in levels_v.items()
        for reason in _of_pack(own_v, socs, low_v, high_v)
    ]
    return found or _unmatched(site, levels_v, socs, low_v, high_v)


def _levels_v(site: Site, pack: Pack, socs: Floats) -> Floats:
    """Return the open-circuit voltages that a pack can make, as a sorted row for each SoC."""
    curves = [(group, site.cell_of(pack, group).ocv) for group in pack.groups]
    levels_v = np.zeros((len(socs), 1))
    for group, ocv in curves:
        module_v = group.cells * np.interp(socs, ocv.soc, ocv.voltage_v)
        added_v = np.outer(module_v, np.arange(group.modules + 1))
        levels_v = (levels_v[:, :, None] + added_v[:, None, :]).reshape(len(socs), -1)
        # Voltages that round to the same ten-thousandth of the highest voltage are merged, to keep the array
        # small.
        levels_v = levels_v[
            :, np.unique(np.rint(1e4 * levels_v[-1] / levels_v[-1].max()), return_index=True)[1]
        ]
    return np.sort(levels_v, axis=1)


def _of_pack(levels_v: Floats, socs: Floats, low_v: float, high_v: float) -> list[str]:
    """Return the obstacles of a single pack: too low a voltage, or too coarse a step."""
    found, window = [], f"the link's window of {low_v:.4g} to {high_v:.4g} V"
    short = levels_v[:, -1] < low_v
    if short.mean() > _STRANDED:
        found.append(
            f"cannot make {low_v:.4g} V below an SoC of {socs[short].max():.0%}, so that charge cannot be "
            "used; add modules, or lower the link's voltage"
        )
    room_v = _LEAST_ROOM * high_v / 2
    fits = ((levels_v >= low_v + room_v) & (levels_v <= high_v - room_v)).any(axis=1)
    if (missed := ~fits & (levels_v[:, -1] > high_v - room_v)).any():
        row = levels_v[missed.argmax()]
        above = int(np.searchsorted(row, high_v - room_v, "right"))
        found.append(
            f"cannot stay within {window}: at an SoC of {socs[missed.argmax()]:.0%} it steps from "
            f"{row[above - 1]:.4g} V to {row[above]:.4g} V, and needs {room_v:.2g} V of room to either edge; "
            "widen the window, or use smaller modules"
        )
    return found


def _unmatched(
    site: Site, levels_v: dict[int, Floats], socs: Floats, low_v: float, high_v: float
) -> list[str]:
    """Return the obstacle of the first two packs that cannot be connected in parallel, if there are any.

    Packs with large modules of different sizes may have no voltages in the window that are close enough to
    keep the current between the packs within their ratings.
    """
    layout = Layout(site)
    resistance_ohm = layout.rated_ohm(low_v)
    rating_a = np.minimum(layout.packs["max_discharge_a"], layout.packs["max_charge_a"])
    for first, other in itertools.combinations(levels_v, 2):
        pair = [first, other]
        for soc, own_v, other_v in zip(socs, levels_v[first], levels_v[other], strict=True):
            inside_v = own_v[(own_v >= low_v) & (own_v <= high_v)]
            if not len(inside_v) or other_v[-1] < low_v:
                continue
            place = np.searchsorted(other_v, inside_v).clip(1, len(other_v) - 1)
            gap_v = np.minimum(np.abs(other_v[place] - inside_v), np.abs(other_v[place - 1] - inside_v)).min()
            current_a = gap_v / resistance_ohm[pair].sum()
            if current_a > rating_a[pair].min():
                return [
                    f"packs {layout.names[first]!r} and {layout.names[other]!r} cannot be matched: at an SoC "
                    f"of {soc:.0%} their nearest voltages in the window are {gap_v:.3g} V apart, which "
                    f"drives {current_a:.0f} A between them; give them modules of one size, or add small ones"
                ]
    return []
