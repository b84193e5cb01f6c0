"""G, the fast loop: the mixed-integer problem over the module states, and its solvers."""
