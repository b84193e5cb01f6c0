"""A module as the power electronics see it within one period: a voltage source behind its R0.

The power electronics read the first three fields and fill in the rest, from which the plant then advances
the module's equivalent circuit.
"""

from ..compiled.kernel import record_type

SOURCE = record_type(
    emf_v=float,
    resistance_ohm=float,
    failed=bool,
    # The module's current over the period: its mean, its mean square, and its signed peak.
    mean_a=float,
    square_a2=float,
    peak_a=float,
    duty=float,  # the fraction of the period for which the module was inserted
)
