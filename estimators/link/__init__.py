"""Identifying the packs' inductances and the link's capacitance from the transients that follow switching.

The load is not measured, and a load that changes slowly looks just like a large capacitor. A switch, however,
has a known instant and a known size, so only the samples around switches are used. Those samples form a
window.

`recorder` keeps the samples, and `windows` cuts them up. `model` gives the responses that a circuit can have
in a window, for any slowly changing load. `fit` finds the best circuit and its uncertainty.
"""

from .recorder import LinkEstimator, LinkState

__all__ = ["LinkEstimator", "LinkState"]
