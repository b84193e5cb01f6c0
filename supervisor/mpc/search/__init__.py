"""The real-time solver for `Problem`: a local search in which each move is solved to optimality.

A run is a sequence of consecutive horizon stages. A move gives one run its best single config for each pack,
while the other stages stay fixed. From the top down:

- `solver` decides whether to search, and sets the budget of work.
- `parts` divides a site that has too many packs for one move.
- `stages` chooses which moves to make.
- `run` makes one move, using the files below.
- `knapsack` writes each pack's choice as a base config and items. An item is the flip of one module to its
  other state, with a cost and a voltage.
- `descent` finds a good choice quickly.
- `bounds` computes lower bounds on the cost, with which `sets` lists each pack's promising sets of flips.
- `sweep` chooses one of those candidates for each pack.
- `space` has the work arrays.

The symbols e, V, s, alpha and gamma are those of `problem`. A pack's linear cost is its prices plus its
switching cost. Work is counted in units of about one entry of a list.
"""

from .solver import Search

__all__ = ["Search"]
