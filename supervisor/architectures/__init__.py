"""The controllers of the AC battery, the inductive balancer and the converter bank."""
