"""What a supervisor has learned of the hardware, kept from one start to the next.

SoC is not kept: it is found from the voltages, whatever happened in between.
"""

import itertools
import json
import os
import zlib
from pathlib import Path
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ...estimators.soc import POLAR, SCALE
from ...models.errors import InputError
from ...models.schema import NonNegative, Number, Section, parse, without_format
from ...models.site import Pack, Site
from ..supervisor import Supervisor

STATE_FORMAT = 1
_LARGEST_BYTES = 64 << 20
# Added to each restored uncertainty, for what may have changed while the supervisor was off.
_SOH_DOUBT, _GROWTH_DOUBT = 0.01, 0.05

Factor = Annotated[Number, Field(ge=0.01, le=100)]
Doubt = Annotated[NonNegative, Field(le=100)]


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

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({len(values) for _, values in self if isinstance(values, tuple)}) != 1:
            raise ValueError("its lists differ in length")
        return self


class Learned(Section):
    packs: tuple[LearnedPack, ...]


def learned_by(supervisor: Supervisor) -> Learned:
    """It is checked when it is read, not here: this runs inside a period."""
    site, known, layout = supervisor.site, supervisor._estimator.model, supervisor._estimator.layout
    rc_growth_std = np.sqrt(known.estimates["covariance"][:, POLAR, POLAR])
    packs = [
        LearnedPack.model_construct(
            name=pack.name,
            design=_design(site, pack),
            resistance_ohm=state.resistance_ohm,
            soh=tuple(state.soh.tolist()),
            soh_std=tuple(state.soh_std.tolist()),
            resistance_growth=tuple(state.resistance_growth.tolist()),
            resistance_growth_std=tuple(state.resistance_growth_std.tolist()),
            rc_growth=tuple(known.circuits["rc_scale"][part].tolist()),
            rc_growth_std=tuple(rc_growth_std[part].tolist()),
        )
        for pack, state, part in zip(site.packs, supervisor.state(), layout.slices, strict=True)
    ]
    return Learned.model_construct(packs=tuple(packs))


def restore(supervisor: Supervisor, learned: Learned) -> list[str]:
    """Call before the first step. Returns the packs that start afresh, being new or described anew."""
    site, known, layout = supervisor.site, supervisor._estimator.model, supervisor._estimator.layout
    saved_packs, afresh = {pack.name: pack for pack in learned.packs}, []
    for index, (pack, part) in enumerate(zip(site.packs, layout.slices, strict=True)):
        saved = saved_packs.get(pack.name)
        if saved is None or saved.design != _design(site, pack) or len(saved.soh) != pack.modules:
            afresh.append(pack.name)
            continue
        circuits, estimates = known.circuits[part], known.estimates[part]
        circuits["soh"], circuits["r0_scale"], circuits["rc_scale"] = (
            saved.soh,
            saved.resistance_growth,
            saved.rc_growth,
        )
        known.packs["resistance_ohm"][index] = saved.resistance_ohm
        # The filter's state is 1 / SoH. Nothing is made less certain than it is at a first start.
        scale_std = np.hypot(saved.soh_std, _SOH_DOUBT) / circuits["soh"] ** 2
        for variance, std in (
            (estimates["covariance"][:, SCALE, SCALE], scale_std),
            (estimates["rls_covariance"][:, 0], np.hypot(saved.resistance_growth_std, _GROWTH_DOUBT)),
            (estimates["covariance"][:, POLAR, POLAR], np.hypot(saved.rc_growth_std, _GROWTH_DOUBT)),
        ):
            np.minimum(variance, std**2, out=variance)
    return afresh


def _design(site: Site, pack: Pack) -> int:
    """Leaves out limits and curves, which may be corrected without the modules being other ones."""
    cells = [(group, site.cell_of(pack, group)) for group in pack.groups]
    sheet = [
        (group.modules, group.cells, cell.chemistry, cell.capacity_ah, cell.r0_ohm) for group, cell in cells
    ]
    return zlib.crc32(json.dumps(sheet).encode())


def save(path: Path, learned: Learned) -> None:
    """After a kill or a power cut at any moment, the file is the old one or the new one, whole."""
    tables = learned.model_dump(mode="json")
    parse(Learned, tables, f"{path}: not saved")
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


def load(path: Path) -> tuple[Learned | None, str | None]:
    """The saved state, if there is one. A damaged file is set aside, and the second item tells of it."""
    try:
        if not path.exists():
            return None, None
        if not path.is_file() or path.stat().st_size > _LARGEST_BYTES:
            raise InputError(f"{path}: not a state file; choose another name")
        try:
            tables = json.loads(path.read_bytes())
        except (ValueError, RecursionError):
            tables = None
        if not isinstance(tables, dict):
            damage = f"{path}: not a JSON object"
        else:
            version = tables.get("format")
            if type(version) is int and version > STATE_FORMAT:
                without_format(tables, STATE_FORMAT, str(path))  # a later release's file is not damaged
            try:
                return parse(Learned, without_format(tables, STATE_FORMAT, str(path)), str(path)), None
            except InputError as error:
                damage = str(error)
        return None, f"{damage}; kept as {set_aside(path, '.damaged').name}, and learning starts afresh"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def set_aside(path: Path, tag: str) -> Path:
    """Move a file to the first free name of the form `STEM[TAG].N.SUFFIX`."""
    names = (path.with_name(f"{path.stem}{tag}.{number}{path.suffix}") for number in itertools.count(1))
    return path.rename(next(name for name in names if not name.exists()))
