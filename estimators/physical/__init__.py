"""Fitting a cell to a simulated physical model instead of to measurements.

`model` defines what such a model must offer. `cycler` runs the tests on it. `identify` fits a cell to those
tests, and `held_out` checks the fit on a drive that was not fitted. `pybamm_cell` is the only module that
uses PyBaMM, and `bpx_file` reads and checks a BPX file for it.
"""
