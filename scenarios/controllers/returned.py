"""Check what a user's `step` returned, and write it to the loop's arrays."""

import math
from collections.abc import Mapping, Sized
from typing import Any

import numpy as np

from ...models.compiled.kernel import Floats
from ...models.errors import InputError
from ...models.site.layout import Layout
from ...supervisor.command import Command
from ...supervisor.decision import OUTCOMES, STATUSES, Output
from ...supervisor.messages import Decision, Event

_SITE_FIELDS = ("status", "outcome", "discharge_limit_a", "charge_limit_a")


class Returned:
    """Checks each value that `step` returns, and remembers the parts that `write` needs later."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._lowest_states = layout.modules["lowest"]
        self._has_sub_cell = np.array([pack.sub_cell is not None for pack in layout.site.packs])
        self._site: tuple[int, int, float, float] = (0, 0, 0.0, 0.0)  # the values of `_SITE_FIELDS`
        self._targets_a: Floats = np.zeros(len(layout.packs))

    def take(self, value: Any, enabled: bool, command: Command) -> Decision | None:
        """Check `value` and write it to `command`. Return `value` if it is a `Decision`, and otherwise None.

        If `value` is only a list of configs, `enabled` says whether the packs are enabled.
        """
        is_decision = isinstance(value, Decision)
        command.states[:] = self._states(value.configs if is_decision else value)
        if not is_decision:
            command.packs["enabled"], command.packs["sub_cell"] = enabled, 0
            return None
        command.packs["enabled"] = self._for_each_pack("enabled", value.enabled)
        sub_cells = 0 if value.sub_cells is None else self._for_each_pack("sub_cells", value.sub_cells)
        if not np.all((sub_cells == 0) | (self._has_sub_cell & (np.abs(sub_cells) == 1))):
            raise InputError(
                f"sub_cells must hold 0, or 1 or -1 for a pack with a sub-cell stage; got {value.sub_cells}"
            )
        command.packs["sub_cell"] = sub_cells
        self._targets_a = self._for_each_pack("target_currents_a", value.target_currents_a)
        if value.status not in STATUSES:
            raise InputError(f"status must be one of {', '.join(STATUSES)}; got {value.status!r:.40}")
        if not isinstance(value.events, tuple | list) or not all(isinstance(e, Event) for e in value.events):
            raise InputError(f"events must be a tuple of Event; got {value.events!r:.60}")
        outcome = OUTCOMES.index(value.solver if value.solver in OUTCOMES else "solved")
        limits_a = _limit_a(value, "discharge_limit_a"), _limit_a(value, "charge_limit_a")
        self._site = (STATUSES.index(value.status), outcome, *limits_a)
        return value

    def write(self, output: Output) -> None:
        """Write the target currents, the status and the stated limits of the last `Decision`."""
        output.target_a[:] = self._targets_a
        for field, value in zip(_SITE_FIELDS, self._site, strict=True):
            output.site[field] = value

    def _states(self, configs: Any) -> Floats:
        """Check the packs' configs, and return the states of all modules as one array."""
        names, slices = self._layout.names, self._layout.slices
        if getattr(configs, "ndim", 1) == 2:  # a DataFrame would iterate over its columns' labels
            configs = np.asarray(configs)
        is_list = isinstance(configs, Sized) and not isinstance(configs, str | Mapping | set)
        if not is_list or getattr(configs, "ndim", 1) == 0:
            raise InputError(
                f"expected a Decision, or a list with one config for each pack; got {configs!r:.60}"
            )
        if len(configs) != len(names):
            raise InputError(
                f"expected a list with one config for each pack, so {len(names)} of them; got {len(configs)}"
            )
        states = np.zeros(len(self._lowest_states))
        for name, part, config in zip(names, slices, configs, strict=True):  # type: ignore[call-overload]
            numbers, count = _numbers(config), part.stop - part.start
            if numbers is None or len(numbers) != count:
                got = f"{config!r:.60}" if numbers is None else len(numbers)
                raise InputError(
                    f"pack {name!r} needs a list of {count} states, one for each module; got {got}"
                )
            states[part] = numbers
        valid = (states == 0) | (states == 1) | (states == self._lowest_states)
        if not valid.all():
            j = int(valid.argmin())
            pack = self._layout.modules["pack"][j]
            allowed = "1, 0 or -1" if self._lowest_states[j] else "1 (inserted) or 0 (bypassed)"
            raise InputError(
                f"pack {names[pack]!r}, module {j - slices[pack].start}: its state must be {allowed}; "
                f"got {states[j]:g}"
            )
        return states

    def _for_each_pack(self, name: str, values: Any) -> Floats:
        numbers, count = _numbers(values), len(self._layout.names)
        if numbers is None or len(numbers) != count or not np.isfinite(numbers).all():
            raise InputError(f"{name} needs {count} values, one for each pack; got {values!r:.60}")
        return numbers


def _numbers(values: Any) -> Floats | None:
    """Return the values as an array, or None unless they are a flat list of numbers."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError):
        return None
    return array.astype(float) if array.ndim == 1 and array.dtype.kind in "biuf" else None


def _limit_a(decision: Decision, name: str) -> float:
    value = getattr(decision, name)
    numbers = _numbers([value])
    if numbers is None or math.isnan(numbers[0]) or numbers[0] < 0:
        raise InputError(f"{name} must be 0 or more, and may be math.inf; got {value!r:.40}")
    return float(numbers[0])
