"""The outer loop, which balances charge, wear and heat, and gives the inner loop its targets.

The targets are each pack's share of the load, each module's price and the link's target voltage. `balance` is
the entry point, and `records` defines the data and the terms. The other files, in the order of their use:

- `calibration` chooses modules to lead to a steep part of their OCV curve.
- `plan` plans each module's duty and each pack's pace. It uses `wear` and `steering` for the SoC offsets that
  spare worn and warm modules, and `pace` to minimise the outer loop's cost H.
- `voltage` sets the link's target, using `level` in a band.
- `sharing` divides the load among the packs.
- `corridor` turns each module's deviation from the plan into a price.
"""
