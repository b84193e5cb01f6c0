"""The scripts that measure the manual's figures.

Run each from the repository's root as `python -m benchmarks.NAME`, on a machine that is otherwise idle.
docs/explanation/measurements.md has the results, or links to the pages that have them.
"""
