"""Life studies, which simulate years of service in seconds.

A duty is one round of service: the load, a recharge and a rest. A life study runs a duty on the duty-averaged
plant, which has the real outer loop but no control periods, and then skips ahead over many repeats of that
duty. (A module's `duty` is something else: the planned fraction of its pack's current that it carries.)

- `life` runs the study, and `routine` reads its settings.
- `duty` cuts the load into steps, and each step into parts of constant load.
- `averaged` is the plant with its controller, built from `averaging`, `configs`, `control` and `records`.
- `wear` ages the modules, and `bound` gives an upper bound on their life.
"""
