"""The real-time solver for `Problem`: a local search whose moves are each solved to optimality.

A move gives a run of consecutive stages one config (`run`). Each pack is a `knapsack`, whose
promising `sets` of flips are listed with the help of dense `bounds`; a `sweep` chooses among them.
`stages` says which moves to make, and `parts` divides a site that is too large for one move.
"""

from .solver import Search

__all__ = ["Search"]
