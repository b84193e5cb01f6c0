"""How the control loop is compiled with numba, and how its data is laid out for that."""
