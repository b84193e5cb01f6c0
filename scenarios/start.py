"""The config that a simulated pack starts on."""

import numpy as np

from ..models.kernel import Floats, States


def nearest_config(voltages_v: Floats, target_v: float) -> States:
    """Subset sum, with the reachable sums as the bits of an integer."""
    if target_v >= voltages_v.sum():
        return np.ones(len(voltages_v), np.int8)
    unit_v = max(target_v, voltages_v.max()) / 20_000
    sizes, target = np.rint(voltages_v / unit_v).astype(int).tolist(), round(target_v / unit_v)
    reachable = [1]
    for size in sizes:
        reachable.append((reachable[-1] | reachable[-1] << size) & ((1 << 40_001) - 1))
    total = (reachable[-1] & ((2 << target) - 1)).bit_length() - 1
    above = reachable[-1] >> target
    if above and (above & -above).bit_length() - 1 < min(target - total, target // 100):
        total = target + (above & -above).bit_length() - 1
    config = np.zeros(len(sizes), np.int8)
    for index in reversed(range(len(sizes))):
        if not reachable[index] >> total & 1:
            config[index] = 1
            total -= sizes[index]
    return config
