"""The config that a simulated pack starts on."""

from collections.abc import Sequence

import numpy as np

from ...models.compiled.kernel import Floats, States

_NEAR = 0.01  # of the voltage


def start_states(packs_v: Sequence[Floats], target_v: float, highest_v: float) -> States:
    """The first pack starts near the target, and no higher than `highest_v`. Where its steps are too coarse
    for that, the others match what it makes, as running packs would."""
    configs: list[States] = []
    for voltages_v in packs_v:
        config = nearest_config(voltages_v, target_v)
        for more_v in (voltages_v.max(), voltages_v.max() / 2):  # the first may overshoot by a whole level
            if voltages_v @ config < (1 - _NEAR) * target_v:
                above = nearest_config(voltages_v, target_v + more_v)
                nearer = abs(voltages_v @ above - target_v) < target_v - voltages_v @ config
                config = above if nearer and (configs or voltages_v @ above <= highest_v) else config
        if (
            not configs
            and abs(voltages_v @ config - target_v) > _NEAR * target_v
            and target_v < voltages_v.sum()
        ):
            target_v = float(voltages_v @ config)
        configs.append(config)
    return np.concatenate(configs)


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
