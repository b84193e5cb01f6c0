"""The inner loop: a mixed-integer MPC that chooses the state of every module, and its solvers.

`problem` states the problem and defines the terms. `weights` sets its constant parts, and `formulate` writes
the rest each period, with `sub_cell` for sub-cell stages. `search` solves it in real time, and `exact` passes
it to a general solver. `planner` turns the solution into a command.
"""
