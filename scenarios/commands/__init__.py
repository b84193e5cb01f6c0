"""The commands of `multipack`. The module `run.py` defines the function `run`, and so on.

A command's docstring is its `--help` text, and the first line of the docstring appears in the list of
commands. Modules whose names begin with an underscore hold supporting code. A command imports heavy libraries
only when it runs, so that `multipack --help` is quick.
"""
