"""Saved state: what a supervisor has learned about the hardware, kept in a JSON file between runs.

Format 1 has each module's SoH and resistances. Format 2 adds each pack's `charge` section, and the time of
saving. A field whose name ends in `_std` is a standard deviation.
"""

import itertools
import json
import os
import time
import zlib
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ..estimators.current_sensor import GAIN_STD, MOST_GAIN_ERROR
from ..estimators.site import SiteEstimator
from ..estimators.soc import POLAR, SCALE, SOC
from ..estimators.state import PackState
from ..models.compiled.kernel import Records
from ..models.errors import InputError, unreadable
from ..models.schema import Fraction, NonNegative, Number, Section, parse, without_format
from ..models.site.site import Pack, Site
from ..models.units import DAY_S

STATE_FORMAT = 2
_LARGEST_BYTES = 64 << 20  # a larger file cannot be a state file
# These standard deviations are added to the restored uncertainties, to allow for what may have changed while
# the supervisor was off.
_ADDED_SOH_STD = 0.01
_ADDED_GROWTH_STD = 0.05  # of a resistance, as a fraction of the data sheet's value
_ADDED_SOC_STD = 0.004  # for the half minute that can pass between the last save and a kill
_ADDED_OFFSET_STD_C = 0.0003  # of the current sensor's offset, as a C-rate
_SELF_DISCHARGE_PER_S = 0.001 / DAY_S  # of SoC, for each second off: three percentage points a month

_MOST_RESTORED_SOC_STD = 0.2  # an SoC with a larger standard deviation is not restored

Factor = Annotated[Number, Field(ge=0.01, le=100)]
Std = Annotated[NonNegative, Field(le=100)]
Signed = Annotated[Number, Field(ge=-2, le=2)]
Lost = Annotated[Fraction, Field(le=0.9)]


class Charge(Section):
    """The saved SoC of one pack's modules, and the calibration of the pack's current sensor.

    Each list has an entry for each module. `lasting_soc_std` is the part of `soc_std` that comes from the
    error of the OCV curve. `worked_soc` is the charge throughput so far, in multiples of the capacity.
    `lost_soc` is the SoC that the module's weakest cell makes unusable, at the empty end and at the full end.
    """

    soc: tuple[Signed, ...]
    soc_std: tuple[Std, ...]
    lasting_soc_std: tuple[Fraction, ...]
    worked_soc: tuple[NonNegative, ...]
    hysteresis: tuple[Annotated[Number, Field(ge=-1, le=1)], ...]
    lost_soc: tuple[tuple[Lost, Lost], ...]
    lost_soc_std: tuple[tuple[Std, Std], ...]
    current_offset_a: Annotated[Number, Field(ge=-1e4, le=1e4)]
    current_offset_std_a: Annotated[NonNegative, Field(le=1e4)]
    current_gain: Annotated[Number, Field(ge=1 - MOST_GAIN_ERROR, le=1 + MOST_GAIN_ERROR)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(sum(ends) > 0.95 for ends in self.lost_soc):
            raise ValueError("the two values of a module's lost_soc must not add up to more than 0.95")
        return self


class LearnedPack(Section):
    """What has been learned about one pack. Each list has an entry for each module.

    A growth is a resistance divided by the data sheet's value: `resistance_growth` for the series resistance,
    and `rc_growth` for the RC pairs. `resistance_ohm` is the pack's resistance outside its modules.
    """

    name: str
    design: int  # a checksum of the data sheet to which the other fields are relative
    resistance_ohm: Annotated[Number, Field(ge=-1e3, le=1e3)]
    soh: tuple[Factor, ...]
    soh_std: tuple[Std, ...]
    resistance_growth: tuple[Factor, ...]
    resistance_growth_std: tuple[Std, ...]
    rc_growth: tuple[Factor, ...]
    rc_growth_std: tuple[Std, ...]
    charge: Charge | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (
            len({len(values) for _, values in (*self, *(self.charge or ())) if isinstance(values, tuple)})
            != 1
        ):
            raise ValueError("the pack's lists differ in length; each must have one entry for each module")
        return self


class Learned(Section):
    """The contents of a state file."""

    packs: tuple[LearnedPack, ...]
    saved_s: NonNegative | None = None  # the time of saving, in Unix time
    off_s: NonNegative = 0.0  # the time from saving until the file was read; it is not written to the file


def learned_by(estimator: SiteEstimator) -> Learned:
    """Collect the estimator's state. It is not validated here, because this runs inside a period."""
    known, layout, site = estimator.model, estimator.layout, estimator.layout.site
    variances = np.diagonal(known.estimates["covariance"], axis1=1, axis2=2)
    packs = [
        LearnedPack.model_construct(
            name=pack.name,
            design=_design(site, pack),
            resistance_ohm=state.resistance_ohm,
            soh=tuple(state.soh.tolist()),
            soh_std=tuple((np.sqrt(variances[part, SCALE]) * state.soh**2).tolist()),
            resistance_growth=tuple(state.resistance_growth.tolist()),
            resistance_growth_std=tuple(state.resistance_growth_std.tolist()),
            rc_growth=tuple(known.circuits["rc_scale"][part].tolist()),
            rc_growth_std=tuple(np.sqrt(variances[part, POLAR]).tolist()),
            charge=_charge_of(state, known.circuits[part], known.estimates[part]),
        )
        for pack, state, part in zip(site.packs, estimator.state(), layout.slices, strict=True)
    ]
    return Learned.model_construct(packs=tuple(packs))


def _charge_of(state: PackState, circuits: Records, estimates: Records) -> Charge:
    return Charge.model_construct(
        soc=tuple(state.soc.clip(-2, 2).tolist()),
        soc_std=tuple(state.soc_std.tolist()),
        lasting_soc_std=tuple(estimates["lasting_std"].tolist()),
        worked_soc=tuple(estimates["worked_soc"].tolist()),
        hysteresis=tuple(circuits["hysteresis"].clip(-1, 1).tolist()),
        lost_soc=tuple(map(tuple, estimates["lost_soc"].tolist())),
        lost_soc_std=tuple(map(tuple, np.sqrt(estimates["lost_variance"]).tolist())),
        current_offset_a=state.current_offset_a,
        current_offset_std_a=state.current_offset_std_a,
        current_gain=state.current_gain,
    )


def restore(estimator: SiteEstimator, learned: Learned) -> list[str]:
    """Load saved state into an estimator that has not yet taken a step.

    Returns the names of the packs that start afresh, because they are new or their data sheet has changed.
    """
    known, layout, site = estimator.model, estimator.layout, estimator.layout.site
    saved_packs, afresh = {pack.name: pack for pack in learned.packs}, []
    for index, (pack, part) in enumerate(zip(site.packs, layout.slices, strict=True)):
        saved = saved_packs.get(pack.name)
        if saved is None or saved.design != _design(site, pack) or len(saved.soh) != pack.modules:
            afresh.append(pack.name)
            continue
        circuits, estimates, total = known.circuits[part], known.estimates[part], known.packs[index]
        _restore_health(saved, circuits, estimates)
        total["resistance_ohm"] = saved.resistance_ohm
        if charge := saved.charge:
            _restore_charge(charge, circuits, estimates, learned.off_s)
            std_a = np.hypot(
                charge.current_offset_std_a, _ADDED_OFFSET_STD_C * layout.packs["capacity_ah"][index]
            )
            total["offset_a"], total["offset_variance"] = (
                charge.current_offset_a,
                min(std_a**2, total["offset_variance"]),
            )
            total["gain"], total["gain_variance"] = charge.current_gain, (GAIN_STD / 2) ** 2
    return afresh


def _restore_health(saved: LearnedPack, circuits: Records, estimates: Records) -> None:
    circuits["soh"], circuits["r0_scale"], circuits["rc_scale"] = (
        saved.soh,
        saved.resistance_growth,
        saved.rc_growth,
    )
    estimates["saved_growth"] = saved.resistance_growth
    estimates["saved_is_measured"] = np.array(saved.resistance_growth_std) < _ADDED_GROWTH_STD
    # The filter's state is 1 / SoH. No variance is set higher than it is at a first start.
    scale_std = np.hypot(saved.soh_std, _ADDED_SOH_STD) / circuits["soh"] ** 2
    for variance, std in (
        (estimates["covariance"][:, SCALE, SCALE], scale_std),
        (estimates["rls_covariance"][:, 0], np.hypot(saved.resistance_growth_std, _ADDED_GROWTH_STD)),
        (estimates["covariance"][:, POLAR, POLAR], np.hypot(saved.rc_growth_std, _ADDED_GROWTH_STD)),
    ):
        np.minimum(variance, std**2, out=variance)


def _restore_charge(charge: Charge, circuits: Records, estimates: Records, off_s: float) -> None:
    estimates["lost_soc"], estimates["lost_variance"] = charge.lost_soc, np.square(charge.lost_soc_std)
    variance = np.maximum(np.square(charge.soc_std) - np.square(charge.lasting_soc_std), 0.0)
    variance += _ADDED_SOC_STD**2 + min(_SELF_DISCHARGE_PER_S * off_s, 1.0) ** 2
    estimates["restored"] = known = variance < _MOST_RESTORED_SOC_STD**2
    for field, values in (
        (circuits["soc"], charge.soc),
        (circuits["hysteresis"], charge.hysteresis),
        (estimates["lasting_std"], charge.lasting_soc_std),
        (estimates["covariance"][:, SOC, SOC], variance),
        (estimates["worked_soc"], charge.worked_soc),
        (estimates["prior_std"], np.sqrt(variance)),
    ):
        np.copyto(field, values, where=known)


def _design(site: Site, pack: Pack) -> int:
    """Return a checksum of the values that identify a pack's modules.

    Limits and curves are left out, because a user may correct those while the modules stay the same.
    """
    cells = [(group, site.cell_of(pack, group)) for group in pack.groups]
    sheet = [
        (group.modules, group.cells, cell.chemistry, cell.capacity_ah, cell.r0_ohm) for group, cell in cells
    ]
    return zlib.crc32(json.dumps(sheet).encode())


def save(path: Path, learned: Learned) -> None:
    """Write the state file atomically: a kill or a power cut leaves the old file or the new file, whole."""
    tables = learned.model_dump(mode="json", exclude={"off_s"}) | {"saved_s": round(time.time())}
    parse(Learned, tables, f"{path}: not saved")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give the name of a file for the saved state")
    path = path.resolve()
    scratch = path.with_name(f".{path.name}.new")
    try:
        with scratch.open("w", encoding="utf-8") as file:
            file.write(json.dumps({"format": STATE_FORMAT, **tables}) + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); check the path") from None


class _DamagedError(InputError):
    """The state file is damaged: no release can have written its contents."""


def read(path: Path) -> Learned:
    """Read and validate a state file. Raises `InputError` if it is unreadable, damaged or too new."""
    try:
        if path.exists() and (not path.is_file() or path.stat().st_size > _LARGEST_BYTES):
            raise InputError(
                f"{path}: is not a state file, because it is not a regular file or is larger than "
                f"{_LARGEST_BYTES >> 20} MiB; choose another name"
            )
        tables = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError:
        raise
    except (ValueError, RecursionError):
        tables = None
    if not isinstance(tables, dict):
        raise _DamagedError(f"{path}: the state file is damaged (not a JSON object)")
    version = tables.get("format")
    if type(version) is int and version > STATE_FORMAT:
        without_format(tables, STATE_FORMAT, str(path))  # raises, since a later release's file is not damaged
    try:
        learned = parse(Learned, without_format(tables, STATE_FORMAT, str(path)), str(path))
    except InputError as error:
        raise _DamagedError(str(error)) from None
    return learned.model_copy(update={"off_s": max(time.time() - (learned.saved_s or time.time()), 0.0)})


def load(path: Path) -> tuple[Learned | None, str | None]:
    """Return the saved state, or None if there is none, and a note for the operator, or None.

    A damaged file does not stop the supervisor from starting. It is renamed, and the note says so.
    """
    try:
        try:
            return read(path) if path.exists() else None, None
        except _DamagedError as damage:
            kept = set_aside(path, ".damaged").name
            return None, f"{damage}; the file is kept as {kept}, and learning starts afresh"
    except OSError as error:
        raise unreadable(path, error) from None


def set_aside(path: Path, tag: str) -> Path:
    """Rename a file to the first free name of the form `STEM[TAG].N.SUFFIX`, and return the new path."""
    names = (path.with_name(f"{path.stem}{tag}.{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))
