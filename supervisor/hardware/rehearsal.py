"""Estimates, without any bus, how long this computer takes to handle one period's CAN frames."""

import time

from .codec import Codec, identity
from .reports import Reports
from .wiring import Kind, Wiring

_REPEATS = 9  # the median of this many timings is used
# With a driver, the frames take this many times as long as with the codec alone. The factor was measured
# through python-can on a loopback socket.
_WITH_THE_DRIVER = 5.0


def frames_s(wiring: Wiring) -> float:
    """Return the typical time that it takes to receive every pack's report and to send every command."""
    codecs, turns = [Codec(wiring, bus) for bus in range(wiring.buses)], []
    for node in wiring.nodes:
        forms, reports = codecs[node.bus].forms(node), Reports(node)
        reports.take(forms[Kind.IDENTITY][0], forms[Kind.IDENTITY][0].encode((), **identity(node))[1])
        heard = [*forms[Kind.STATUS], *forms[Kind.STATES], *forms[Kind.DETAILS]]
        heard += forms[Kind.VOLTAGES] * node.blocks(Kind.VOLTAGES) * (node.number == 0)
        turns.append((reports, [(form, form.encode()[1]) for form in heard], forms[Kind.COMMAND]))

    times_s = []
    for _ in range(_REPEATS):
        began_s = time.perf_counter()
        for reports, frames, commands in turns:
            for form, data in frames:
                reports.take(form, data)
            reports.reading(0)
            for form in commands:
                form.encode(Counter=0, Enable=0)
        times_s.append(time.perf_counter() - began_s)
    return _WITH_THE_DRIVER * sorted(times_s)[_REPEATS // 2]
