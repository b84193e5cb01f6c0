"""What a pack can carry, by trying every config that its faults leave it."""

import itertools

import numpy as np

from multipack.supervisor.limits.records import PEAK
from multipack.supervisor.request import DISCHARGE
from tests.support.situations import SIZES, STUCK

_ALL = np.array(list(itertools.product((0, 1), repeat=len(SIZES))))


def limit_on_pack_a(modules, tier, way, states):
    """Each module's limit on its pack's current, in these states. One that is reversed sees the other way."""
    return np.where(states < 0, modules["current_a"][:, tier, 1 - way], modules["current_a"][:, tier, way])


def rating_a(situation, index, tier, way):
    sheet_a = situation.layout.packs["max_discharge_a" if way == DISCHARGE else "max_charge_a"][index]
    return (0.99 if tier == PEAK else 0.98) * sheet_a


def configs(situation, limits, index, tier, way):
    """The voltage, the resistance and the weakest module's limit of each config, the fullest last.
    Each has a module in, if the pack has one that can be."""
    part, total = situation.parts[index], situation.model.packs[index]
    status, outlook = situation.health.modules[part], situation.model.outlook[part]
    stuck = status["faults"] & STUCK > 0
    free = ~stuck & ~status["barred"]
    states = np.where(stuck, status["stuck_state"], _ALL * free)
    states = states[states.any(1) | ~states.any()]
    weakest_a = np.where(states, limit_on_pack_a(limits.modules[part], tier, way, states), np.inf).min(1)
    ohm = total["resistance_ohm"] + abs(states) @ outlook["resistance_ohm"]
    return total["offset_v"] + states @ outlook["emf_v"], ohm, weakest_a


def most_a(situation, limits, index, tier, way, voltage_v):
    """The most that any config carries at this voltage or above. A pack that is too short for the voltage
    gives nothing, and takes what it can with all its modules in."""
    emf_v, ohm, weakest_a = configs(situation, limits, index, tier, way)
    bearable_a = np.minimum(weakest_a, rating_a(situation, index, tier, way))
    if way == DISCHARGE:
        return np.minimum(bearable_a, (emf_v - voltage_v) / ohm).max(initial=0.0)
    return bearable_a[emf_v >= voltage_v].max(initial=bearable_a[-1])
