"""A `Setpoint` converted to arrays, which compiled code can read. In that form it is called a request."""

import numpy as np

from ..models.compiled.bundle import Bundle
from ..models.compiled.kernel import Floats, Records, record_type
from ..models.errors import InputError
from ..models.site.site import MAX_STAGES, Site
from .messages import Setpoint, asked_v, edges_v, window_v

# The indices of an array that has a value for each direction of current. Such an index is called `way`.
DISCHARGE, CHARGE = 0, 1
# How the load is shared: as the outer loop chooses, by the setpoint's shares, or by its target currents.
FREE, SHARES, CURRENTS = range(3)

REQUEST = record_type(
    enabled=np.bool_,
    sharing=np.int64,  # FREE, SHARES or CURRENTS
    band=np.bool_,  # the setpoint gives a band; otherwise the link is held
    balance_first=np.bool_,
    asked_v=float,  # the voltage to hold; in a band, the voltage nearest to the site's `link.voltage_v`
    low_v=float,  # the bottom of the link's window
    high_v=float,  # the top of the link's window
    stages=np.int64,  # the number of horizon stages that the inner loop plans
    coming_a=(float, MAX_STAGES),  # the preview: the load in each horizon stage, minus the present load
)

_DEFAULT = Setpoint()


class Request(Bundle):
    site: Records  # one record
    packs: Floats  # each pack's share or target current, depending on `sharing`


class RequestReader:
    """Converts each setpoint to `request`, which it owns.

    Without a preview, all horizon stages would be nearly alike. The request then asks for a single horizon
    stage, unless `always_staged` is set.
    """

    def __init__(self, site: Site, stage_lengths_s: Floats, always_staged: bool = False) -> None:
        self._site, self._always_staged = site, always_staged
        self._edges_s = np.append(0.0, np.cumsum(stage_lengths_s))
        self._setpoint: Setpoint | None = None
        self.request = Request(np.zeros(1, REQUEST), np.zeros(len(site.packs)))

    def read(self, setpoint: Setpoint | None, delay_s: float) -> Request:
        """Update the request and return it. Raises `InputError` if the setpoint does not suit the site.

        `delay_s` is the time that a command takes to act.
        """
        setpoint = setpoint or _DEFAULT
        if setpoint is self._setpoint:
            return self.request
        check_setpoint(self._site, setpoint)
        self._setpoint, sharing = setpoint, FREE
        for kind, asked in ((SHARES, setpoint.shares), (CURRENTS, setpoint.currents_a)):
            if asked is not None:
                sharing, self.request.packs[:] = kind, asked
        stages = len(self._edges_s) - 1 if self._always_staged or setpoint.preview_a is not None else 1
        self.request.site[0] = (
            setpoint.enabled,
            sharing,
            setpoint.band_v is not None,
            setpoint.balance_first,
            asked_v(setpoint, self._site, self._site.link.voltage_v),
            *window_v(setpoint, self._site),
            stages,
            0.0,
        )
        if setpoint.preview_a is not None:
            self.request.site["coming_a"][0, :stages] = self._coming_a(setpoint, delay_s)
        return self.request

    def _coming_a(self, setpoint: Setpoint, delay_s: float) -> Floats:
        """Return the mean change of the load in each horizon stage, counted from when a command acts.

        If a single stage spans the whole horizon, only its first period is averaged, because a command is
        chosen for the period in which it acts.
        """
        preview_a, period_s = np.asarray(setpoint.preview_a), self._site.control.period_s
        edges_s = self._edges_s if len(self._edges_s) > 2 else np.array([0.0, period_s])
        edges = (edges_s + delay_s) / (setpoint.preview_step_s or period_s)
        change_a = preview_a - preview_a[0]
        last = len(change_a) - 1
        area = (
            np.interp(edges, np.arange(last + 1), np.cumsum(change_a))
            + np.maximum(edges - last, 0) * change_a[-1]
        )
        return np.diff(area) / np.diff(edges)


def check_setpoint(site: Site, setpoint: Setpoint) -> None:
    """Raise `InputError` if a setpoint does not suit the site."""
    for name, values in (("shares", setpoint.shares), ("currents_a", setpoint.currents_a)):
        if values is not None and len(values) != len(site.packs):
            raise InputError(
                f"setpoint: {name} must have {len(site.packs)} numbers, got {len(values)}; "
                "give one for each pack"
            )
    if (highest_v := edges_v(setpoint, site)[1]) > site.link.max_voltage_v:
        raise InputError(
            f"setpoint: {'voltage_v' if setpoint.band_v is None else 'band_v'} ({highest_v:g}) is above "
            f"link.max_voltage_v ({site.link.max_voltage_v:g}); ask for a lower voltage"
        )
