"""Fitting a cell to a physical model in place of measurements.

`model` says what such a model must offer. `cycler` runs the tests on it, and `identify` fits them and
checks the fit on a held-out drive. `pybamm_cell` is the only module that uses PyBaMM, and `bpx_file`
reads and checks a BPX file for it.
"""
