"""The monitor: it decides which readings to believe, follows commands to the packs, and detects faults.

Start with `monitor.py`, which calls the other files in order. `faults.py` has the fault table, and
`status.py` has all the records that the monitor keeps.

The kernels here use the same short names for their arguments:

    cell, module, pack    data sheet values, from `Hardware`
    circuit, estimate     the estimator's model of one module
    ahead                 the estimator's prediction for one module over the next period (its `outlook`)
    total                 the estimator's model of one pack
    own                   the monitor's record of one module
    status                the monitor's record of one pack
    site                  the monitor's record of the site
    raw, reading          a reading as it arrived, and the same reading after screening
    way                   a direction of current: DISCHARGE or CHARGE

A pack's offset is the estimator's running correction of the pack's modelled voltage. It absorbs whatever
difference remains between that model and the link's reading. Names that end in `_C` are C-rates (multiples of
the capacity per hour), unless their comment says that they are temperatures.
"""
