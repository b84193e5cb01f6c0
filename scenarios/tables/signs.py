"""Find a table's sign convention, and make its current, power and charge positive on discharge."""

import re

import numpy as np

from ...models.units import HOUR_S
from .candidates import Candidate
from .grid import Grid
from .titles import words_of

_DISCHARGE = re.compile(r"^d$|dis.?ch|dchg|dch\b|dsg|dsch|entlad|décharge|放电")
_CHARGE = re.compile(r"^c$|charg|chg|chrg|\bcha\b|laden|充电")
_WORDS = {1: "discharge", -1: "charge"}


def orient(
    grid: Grid, column: Candidate, flow: np.ndarray, values: dict[str, np.ndarray], rows: np.ndarray
) -> np.ndarray:
    """Return a current or a power, made positive on discharge. `rows` are the grid's rows that `flow` holds.

    The evidence is used in this order: a column of states that gives unsigned values their direction, the
    option `sign`, the agreement with a column of states, the voltage's response, and the column's title.
    """
    options = grid.options
    if not flow.any():
        return flow
    state, direction = _directions(grid, rows)
    loaded = np.abs(flow) > 0.02 * np.abs(flow).max()
    one_signed = flow[loaded].min() * flow[loaded].max() > 0
    stated = direction[loaded]
    if state and one_signed and (np.ptp(stated) == 2 or (options.sign is None and stated.any())):
        grid.notes.append(f"{column.title!r} takes its direction from {state.title!r}")
        return np.abs(flow) * _carry_on(grid, state, direction, loaded, rows)

    other = "charge-positive"
    # The voltage beside a meter's reading or an active power is that of the mains, not the battery's.
    at_meter = "energy" in values or column.meaning.flow in ("intake", "export", "home", "grid")
    voltage = None if at_meter or "active" in words_of(column.title) else values.get("voltage")
    if options.sign:
        sign, reason = (1 if options.sign == "discharge-positive" else -1), "as told"
    elif (
        state
        and stated.any()
        and abs(agreement := np.mean((np.sign(flow[loaded]) * stated)[stated != 0])) > 0.8
    ):
        sign, reason = int(np.sign(agreement)), f"as {state.title!r} shows"
    elif voltage is not None and np.nanmax(voltage) > np.nanmin(voltage):
        known = ~np.isnan(voltage)
        sign = _sign_from_voltage(values["time"][known], flow[known], voltage[known], one_signed)
        reason = "as the voltage shows"
        if sign == 0:
            raise grid.error(
                None,
                column,
                "the voltage does not show which sign is discharge; set "
                f"{options.spell('sign', 'discharge-positive')} or {options.spell('sign', other)}, or, if "
                f"the values have no sign, name the states with {options.spell('columns.state', 'TITLE')}",
            )
    elif column.meaning.sign and (column.meaning.flow != "export" or "energy" in values):
        # An exported energy is a site's, but an exported power may as well be the battery's own.
        sign, reason = (-1 if column.meaning.sign == other else 1), "as its title implies"
    else:
        sign, reason = 1, "as is assumed with no voltage to go by"
    remedy = "" if options.sign else f" (or set {options.spell('sign', _WORDS[-sign] + '-positive')})"
    flipped = ", so it was negated" if sign < 0 else ""
    grid.notes.append(f"{column.title!r} is positive on {_WORDS[sign]}, {reason}{flipped}{remedy}")
    return sign * flow


def _directions(grid: Grid, rows: np.ndarray) -> tuple[Candidate | None, np.ndarray]:
    """Find the first column of states that tells charge from discharge.

    Returns the column or None, and each row's direction: 1 for discharge, -1 for charge and 0 for neither.
    """
    for column in grid.candidates.get("state", []):
        text = grid.columns[column.index]
        cells = text.lower().replace("_", " ").split("\n") if isinstance(text, str) else []
        words = {cell: cell.strip() for cell in set(cells)}
        table = {
            cell: 1 if _DISCHARGE.search(w) else -1 if _CHARGE.search(w) else 0 for cell, w in words.items()
        }
        if any(table.values()):
            return column, np.array([table[cell] for cell in cells])[rows]
        if column.named:
            raise grid.error(None, column, "holds no states; write C and D, or charge and discharge")
    return None, np.zeros(len(rows), dtype=int)


def _carry_on(
    grid: Grid, state: Candidate, direction: np.ndarray, loaded: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Give rows in other states the previous direction. A cycler marks the last row of a step with such a
    state."""
    unknown = loaded & (direction == 0)
    lasting = unknown[:-1] & unknown[1:]
    if lasting.any():
        remedy = f"{grid.options.spell('columns.state', 'none')} with {grid.options.spell('sign', 'SIGN')}"
        cause = f"current flows in a state that is neither charge nor discharge; correct it, or use {remedy}"
        raise grid.error(int(rows[lasting.argmax()]), state, cause)
    first = np.flatnonzero(direction)[0]
    return direction[np.maximum.accumulate(np.where(direction != 0, np.arange(len(direction)), first))]


def _sign_from_voltage(time_s: np.ndarray, flow: np.ndarray, voltage: np.ndarray, one_signed: bool) -> int:
    """Return 1 if a positive flow lowers the voltage, -1 if it raises it, and 0 if the log does not show."""
    threshold = 0.2 * np.abs(flow).max()
    if threshold == 0:
        return 0
    # The voltage responds at once to a step in current. Longer lags suit smooth currents and late voltages.
    stepped = False
    for lag in (1, 2) if one_signed else (1, 2, 4, 16, 64, 256, 1024):
        change, answer = flow[lag:] - flow[:-lag], voltage[lag:] - voltage[:-lag]
        votes = (-change * np.sign(answer))[(np.abs(change) > threshold) & (answer != 0)]
        if len(votes) == 0:
            continue
        stepped = True
        agreement = abs(votes.sum()) / np.abs(votes).sum()
        if agreement > 0.6 or (agreement > 0.25 and abs(votes.sum()) > 5 * np.linalg.norm(votes)):
            sign = int(np.sign(votes.sum()))
            return 0 if one_signed and _drifts_against(sign * flow, voltage) else sign
    # Under a steady current, the voltage follows the charge.
    charge = charge_ah(time_s, flow)
    if stepped or np.ptp(charge) == 0:
        return 0
    correlation = np.corrcoef(charge, voltage)[0, 1]
    return -int(np.sign(correlation)) if abs(correlation) > 0.7 else 0


def _drifts_against(flow: np.ndarray, voltage: np.ndarray) -> bool:
    """Return whether the voltage moves far the wrong way under a steady flow, as it does if the flow is
    unsigned."""
    peak = np.abs(flow).max()
    starts = np.flatnonzero(np.abs(np.diff(flow, prepend=np.inf)) > 0.02 * peak)
    ends = np.append(starts[1:], len(flow)) - 1
    steady = (
        (ends - starts >= 5)
        & (np.abs(flow[starts]) > 0.05 * peak)
        & (np.abs(flow[ends]) >= 0.9 * np.abs(flow[starts]))
    )
    starts, ends = starts[steady] + 1, ends[steady]
    return bool(np.any(np.sign(flow[starts]) * (voltage[ends] - voltage[starts]) > 0.4 * np.ptp(voltage)))


def charge_ah(time_s: np.ndarray, current_a: np.ndarray) -> np.ndarray:
    """Return the running integral of a current. Each row's current applies since the previous row."""
    return np.concatenate([[0], np.cumsum(np.diff(time_s) * current_a[1:])]) / HOUR_S


def follow(power: np.ndarray, current: np.ndarray) -> np.ndarray:
    """Give a power the sign of a current that is already positive on discharge."""
    product = np.nan_to_num(power * current)
    if abs(product.sum()) < 0.9 * np.abs(product).sum() and not np.nanmin(power) < 0 < np.nanmax(power):
        return np.copysign(power, current)
    return -power if product.sum() < 0 else power


def net_discharge(
    counter: np.ndarray, time_s: np.ndarray, current: np.ndarray, is_net: bool
) -> np.ndarray | None:
    """Convert a cycler's charge counter to net discharged charge, or return None if it contradicts the
    current.

    A column whose title says that it is net is kept even then, because a log may omit stretches that the
    counter counted.
    """
    expected = charge_ah(time_s, current)
    steps = np.nan_to_num(np.diff(counter))
    restarting = np.where(steps < 0, np.nan_to_num(counter[1:]), steps)
    directed = np.sign(np.where(current[1:] == 0, current[:-1], current[1:]))
    signed = -counter if np.dot(steps, directed) < 0 else counter
    restarts = (counter[1:] < 0.1 * counter[:-1]) & (-steps > 0.2 * np.nanmax(counter)) & (directed == 0)
    if is_net and not restarts.any() and abs(np.dot(steps, directed)) >= 0.9 * np.abs(steps * directed).sum():
        return signed
    readings = [signed, np.concatenate([[0], np.cumsum(restarting * directed)])]
    misses = [np.nanmax(each - expected) - np.nanmin(each - expected) for each in readings]
    tolerance = 0.1 * np.abs(np.diff(expected)).sum()
    if min(misses) <= tolerance:
        return readings[0 if misses[0] <= 2 * misses[1] + 0.01 * tolerance else 1]
    return signed if is_net else None
