"""The circuit of the DC link: parallel packs that feed a capacitor and a load.

Each pack is a branch, with a source e behind a resistance R and an inductance L:

    L_l di_l/dt = e_l - R_l i_l - u         for each conducting pack l
    u           = v + R_c s + L_c ds/dt     the packs' common node, with s = sum_l i_l
    C dv/dt     = s - load

The sources and the load are constant over a step, so the state is its steady state plus a transient x with M
dx/dt = K x. The transient has usually died out long before the step ends. Otherwise it is advanced by the
(2,3) Padé approximant of the matrix exponential, which is of fifth order and stable at any step. The packs
meet at only one node, so the time of each solve is linear in their number.
"""

import math

import numpy as np
from numpy.polynomial import Polynomial

from .compiled.kernel import Record, Records, kernel, record_type

BRANCH = record_type(
    conducting=np.bool_,
    emf_v=float,
    resistance_ohm=float,
    inductance_h=float,
    current_a=float,  # at the end of the step
    mean_a=float,  # the mean over the step
    # Work space.
    transient_a=float,
    next_a=float,
    solved_a=np.complex128,
)

_SETTLED = 25.0  # time constants after which a transient is below rounding
_NEGLIGIBLE_A = 1e-7  # A transient that falls below this current within a step is taken to end at zero.
_MAX_SUBSTEPS = 256


def _partial_fractions() -> tuple[tuple[complex, ...], tuple[complex, ...]]:
    """Return poles p and weights w such that exp(z) ≈ Re sum w / (p - z). A conjugate pair counts once."""
    numerator, denominator = Polynomial([1, 2 / 5, 1 / 20]), Polynomial([1, -3 / 5, 3 / 20, -1 / 60])
    poles = tuple(complex(pole) for pole in sorted(denominator.roots(), key=np.imag)[1:])
    residues = [complex(-numerator(pole) / denominator.deriv()(pole)) for pole in poles]
    return poles, (residues[0], 2 * residues[1])


_POLES, _WEIGHTS = _partial_fractions()


@kernel
def load_current(
    link: Record, branches: Records, voltage_v: float, current_a: float, power_w: float, step_s: float
) -> float:
    """Return the current that a load of `current_a` plus `power_w` draws in the next step.

    The result is NaN if the link's voltage would collapse under that load.
    """
    conductance, source_a = _norton(link, branches)
    conductance += link.capacitance_f / step_s
    open_v = (source_a + link.capacitance_f / step_s * voltage_v - current_a) / conductance
    if power_w == 0.0:
        return current_a if open_v >= 0.0 or current_a <= 0.0 else math.nan
    discriminant = open_v * open_v - 4.0 * power_w / conductance
    if discriminant < 0.0 or open_v + math.sqrt(discriminant) <= 0.0:
        return math.nan
    return current_a + 2.0 * power_w / (open_v + math.sqrt(discriminant))


@kernel
def holding_current(link: Record, branches: Records, voltage_v: float, held_v: float, step_s: float) -> float:
    """Return the load current under which the link ends the next step at `held_v`."""
    conductance, source_a = _norton(link, branches)
    return source_a - conductance * held_v + link.capacitance_f * (voltage_v - held_v) / step_s


@kernel
def step_link(
    link: Record, branches: Records, voltage_v: float, load_a: float, step_s: float
) -> tuple[float, float]:
    """Advance the branches' currents. Returns the link voltage at the end, and its mean over the step."""
    conductance, source_a = _norton(link, branches)
    if conductance == 0.0:
        for branch in branches:
            branch.current_a = branch.mean_a = 0.0
        change_v = -load_a * step_s / link.capacitance_f
        return voltage_v + change_v, voltage_v + change_v / 2.0

    steady_v = (source_a - load_a) / conductance
    node_v = steady_v + link.resistance_ohm * load_a
    decay = conductance / link.capacitance_f  # a lower bound on the slowest mode's rate
    stiffness = size_a = 0.0
    for branch in branches:
        branch.mean_a = branch.transient_a = 0.0
        if branch.conducting:
            branch.mean_a = (branch.emf_v - node_v) / branch.resistance_ohm
            branch.transient_a = branch.current_a - branch.mean_a
            inductance_h = branch.inductance_h + len(branches) * link.inductance_h
            decay = min(decay, branch.resistance_ohm / (2.0 * inductance_h))
            stiffness += 1.0 / (branch.inductance_h + link.inductance_h)
            size_a += abs(branch.transient_a)
        branch.current_a = branch.transient_a

    start_v = voltage_v - steady_v
    end_v = 0.0
    size_a += abs(start_v) * max(math.sqrt(stiffness * link.capacitance_f), conductance)
    if decay * step_s < _SETTLED and size_a * math.exp(-decay * step_s) > _NEGLIGIBLE_A:
        ringing = math.sqrt(stiffness / link.capacitance_f) * step_s  # radians in this step
        substeps = int(min(max(2.0 * ringing, 8.0), _MAX_SUBSTEPS))
        end_v = start_v
        for _ in range(substeps):
            end_v = _pade_step(link, branches, end_v, step_s / substeps)
    else:
        for branch in branches:
            branch.transient_a = 0.0

    # The transient's integral is exactly -K⁻¹ M (start - end).
    for branch in branches:
        start_a = branch.current_a
        branch.current_a = branch.mean_a + branch.transient_a
        branch.transient_a = start_a - branch.transient_a
    area_v = _solve(link, branches, start_v - end_v, 0j).real
    for branch in branches:
        branch.mean_a += branch.solved_a.real / step_s
    return steady_v + end_v, steady_v + area_v / step_s


@kernel
def _norton(link: Record, branches: Records) -> tuple[float, float]:
    """Return the packs' Norton equivalent, as seen from the capacitor: a conductance and a source current."""
    conductance = source_a = 0.0
    for branch in branches:
        if branch.conducting:
            conductance += 1.0 / branch.resistance_ohm
            source_a += branch.emf_v / branch.resistance_ohm
    divider = 1.0 / (1.0 + conductance * link.resistance_ohm)
    return conductance * divider, source_a * divider


@kernel
def _pade_step(link: Record, branches: Records, transient_v: float, step_s: float) -> float:
    """Advance the transient by one substep. Returns its voltage; its currents go to `transient_a`."""
    next_v = 0.0
    for branch in branches:
        branch.next_a = 0.0
    for term in range(2):
        weight = _WEIGHTS[term] / step_s
        next_v += (weight * _solve(link, branches, transient_v, _POLES[term] / step_s)).real
        for branch in branches:
            branch.next_a += (weight * branch.solved_a).real
    for branch in branches:
        branch.transient_a = branch.next_a
    return next_v


@kernel
def _solve(link: Record, branches: Records, transient_v: float, rate: complex) -> complex:
    """Solve (rate M - K) y = M x for the transient x. Returns y's voltage; its currents go to `solved_a`."""
    total_a = 0.0
    admittance = driven = 0j
    for branch in branches:
        if branch.conducting:
            own = 1.0 / (rate * branch.inductance_h + branch.resistance_ohm)
            total_a += branch.transient_a
            admittance += own
            driven += own * branch.inductance_h * branch.transient_a
    common = link.resistance_ohm + rate * link.inductance_h
    driven += admittance * link.inductance_h * total_a
    divider = 1.0 / (1.0 + admittance * common)
    solved_v = (link.capacitance_f * transient_v + driven * divider) / (
        rate * link.capacitance_f + admittance * divider
    )
    node_v = solved_v + common * (driven - admittance * solved_v) * divider - link.inductance_h * total_a
    for branch in branches:
        branch.solved_a = 0j
        if branch.conducting:
            impedance = rate * branch.inductance_h + branch.resistance_ohm
            branch.solved_a = (branch.inductance_h * branch.transient_a - node_v) / impedance
    return solved_v
