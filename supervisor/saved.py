"""What a supervisor has learned of the hardware, kept from one start to the next.

Format 1 has health and resistances. Format 2 adds each pack's `charge`, and the time of saving.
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

STATE_FORMAT = 2
_LARGEST_BYTES = 64 << 20
# Added to each restored uncertainty, for what may have changed while the supervisor was off. That of SoC is
# for the half minute between the last saving and a kill, and that of the sensor's offset is in C.
_SOH_DOUBT, _GROWTH_DOUBT, _SOC_DOUBT, _OFFSET_DOUBT_C = 0.01, 0.05, 0.004, 0.0003
_SELF_DISCHARGE_PER_S = 0.001 / 86_400  # a standard deviation of SoC: three points a month
_UNKNOWN_SOC_STD = 0.2  # an SoC that is less sure than this is not restored

Factor = Annotated[Number, Field(ge=0.01, le=100)]
Doubt = Annotated[NonNegative, Field(le=100)]
Signed = Annotated[Number, Field(ge=-2, le=2)]
Lost = Annotated[Fraction, Field(le=0.9)]


class Charge(Section):
    """Lists have an entry per module. `lasting_soc_std` is the part of `soc_std` that the OCV curve's own
    error causes. `worked_soc` is the throughput so far, in capacities. `lost_soc` is what the weakest cell
    takes off the empty end, and off the full one."""

    soc: tuple[Signed, ...]
    soc_std: tuple[Doubt, ...]
    lasting_soc_std: tuple[Fraction, ...]
    worked_soc: tuple[NonNegative, ...]
    hysteresis: tuple[Annotated[Number, Field(ge=-1, le=1)], ...]
    lost_soc: tuple[tuple[Lost, Lost], ...]
    lost_soc_std: tuple[tuple[Doubt, Doubt], ...]
    current_offset_a: Annotated[Number, Field(ge=-1e4, le=1e4)]
    current_offset_std_a: Annotated[NonNegative, Field(le=1e4)]
    current_gain: Annotated[Number, Field(ge=1 - MOST_GAIN_ERROR, le=1 + MOST_GAIN_ERROR)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(sum(ends) > 0.95 for ends in self.lost_soc):
            raise ValueError("lost_soc leaves a module no capacity")
        return self


class LearnedPack(Section):
    """Lists have an entry per module. A growth is a resistance over the data sheet's."""

    name: str
    design: int  # a digest of the data sheet that the rest is relative to
    resistance_ohm: Annotated[Number, Field(ge=-1e3, le=1e3)]
    soh: tuple[Factor, ...]
    soh_std: tuple[Doubt, ...]
    resistance_growth: tuple[Factor, ...]
    resistance_growth_std: tuple[Doubt, ...]
    rc_growth: tuple[Factor, ...]
    rc_growth_std: tuple[Doubt, ...]
    charge: Charge | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (
            len({len(values) for _, values in (*self, *(self.charge or ())) if isinstance(values, tuple)})
            != 1
        ):
            raise ValueError("its lists differ in length")
        return self


class Learned(Section):
    packs: tuple[LearnedPack, ...]
    saved_s: NonNegative | None = None  # Unix time
    off_s: NonNegative = 0.0  # from then until it was read


def learned_by(estimator: SiteEstimator) -> Learned:
    """It is checked when it is read, not here: this runs inside a period."""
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
    """Call before the first step. Returns the packs that start afresh, being new or described anew."""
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
            doubt_a = np.hypot(
                charge.current_offset_std_a, _OFFSET_DOUBT_C * layout.packs["capacity_ah"][index]
            )
            total["offset_a"], total["offset_variance"] = (
                charge.current_offset_a,
                min(doubt_a**2, total["offset_variance"]),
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
    estimates["saved_is_measured"] = np.array(saved.resistance_growth_std) < _GROWTH_DOUBT
    # The filter's state is 1 / SoH. Nothing is made less certain than it is at a first start.
    scale_std = np.hypot(saved.soh_std, _SOH_DOUBT) / circuits["soh"] ** 2
    for variance, std in (
        (estimates["covariance"][:, SCALE, SCALE], scale_std),
        (estimates["rls_covariance"][:, 0], np.hypot(saved.resistance_growth_std, _GROWTH_DOUBT)),
        (estimates["covariance"][:, POLAR, POLAR], np.hypot(saved.rc_growth_std, _GROWTH_DOUBT)),
    ):
        np.minimum(variance, std**2, out=variance)


def _restore_charge(charge: Charge, circuits: Records, estimates: Records, off_s: float) -> None:
    estimates["lost_soc"], estimates["lost_variance"] = charge.lost_soc, np.square(charge.lost_soc_std)
    variance = np.maximum(np.square(charge.soc_std) - np.square(charge.lasting_soc_std), 0.0)
    variance += _SOC_DOUBT**2 + min(_SELF_DISCHARGE_PER_S * off_s, 1.0) ** 2
    estimates["restored"] = known = variance < _UNKNOWN_SOC_STD**2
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
    """Leaves out limits and curves, which may be corrected without the modules being other ones."""
    cells = [(group, site.cell_of(pack, group)) for group in pack.groups]
    sheet = [
        (group.modules, group.cells, cell.chemistry, cell.capacity_ah, cell.r0_ohm) for group, cell in cells
    ]
    return zlib.crc32(json.dumps(sheet).encode())


def save(path: Path, learned: Learned) -> None:
    """After a kill or a power cut at any moment, the file is the old one or the new one, whole."""
    tables = learned.model_dump(mode="json", exclude={"off_s"}) | {"saved_s": round(time.time())}
    parse(Learned, tables, f"{path}: not saved")
    if path.is_dir():
        raise InputError(f"{path}: is a folder; give the name of a file")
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
    """The file cannot be what any release wrote."""


def read(path: Path) -> Learned:
    try:
        if path.exists() and (not path.is_file() or path.stat().st_size > _LARGEST_BYTES):
            raise InputError(f"{path}: not a state file; choose another name")
        tables = json.loads(path.read_bytes())
    except OSError as error:
        raise unreadable(path, error) from None
    except InputError:
        raise
    except (ValueError, RecursionError):
        tables = None
    if not isinstance(tables, dict):
        raise _DamagedError(f"{path}: not a JSON object")
    version = tables.get("format")
    if type(version) is int and version > STATE_FORMAT:
        without_format(tables, STATE_FORMAT, str(path))  # a later release's file is not damaged
    try:
        learned = parse(Learned, without_format(tables, STATE_FORMAT, str(path)), str(path))
    except InputError as error:
        raise _DamagedError(str(error)) from None
    return learned.model_copy(update={"off_s": max(time.time() - (learned.saved_s or time.time()), 0.0)})


def load(path: Path) -> tuple[Learned | None, str | None]:
    """The saved state, if there is one. A damaged file is set aside, and the second item tells of it."""
    try:
        try:
            return read(path) if path.exists() else None, None
        except _DamagedError as damage:
            return None, f"{damage}; kept as {set_aside(path, '.damaged').name}, and learning starts afresh"
    except OSError as error:
        raise unreadable(path, error) from None


def set_aside(path: Path, tag: str) -> Path:
    """Move a file to the first free name of the form `STEM[TAG].N.SUFFIX`."""
    names = (path.with_name(f"{path.stem}{tag}.{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))
