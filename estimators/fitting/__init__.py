"""Fitting a cell's model to measurements, offline.

`identify` is the entry point. `slow` finds the capacity and a first OCV curve from slow tests. `problem` fits
the circuit to dynamic logs, using the casadi functions in `equations`. `thermal` fits the heating, and
`assemble` turns the solution into a `Cell` and its warnings.
"""
