"""Hardware built on one series string: the AC battery, the inductive balancer and the converter bank."""
