"""Choose the config on which each simulated pack starts."""

from collections.abc import Sequence

import numpy as np

from ...models.compiled.kernel import Floats, States

_NEAR = 0.01  # a config within this fraction of the target voltage is near enough


def start_states(packs_v: Sequence[Floats], target_v: float, highest_v: float) -> States:
    """Return the states of all modules. The first pack starts near the target, and not above `highest_v`.

    If that pack's steps are too coarse to come near the target, the other packs match its voltage instead, as
    running packs would.
    """
    configs: list[States] = []
    for voltages_v in packs_v:
        config = nearest_config(voltages_v, target_v)
        # The first offset may overshoot by a whole level, so a smaller one is tried too.
        for more_v in (voltages_v.max(), voltages_v.max() / 2):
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
    """Return the config nearest to the target from below, or from above if that is nearer and within 1 %.

    This is a subset-sum problem. The reachable sums are kept as the bits of an integer.
    """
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
