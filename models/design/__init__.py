"""Choosing hardware: the voltages that a pack's modules can make, and the charge that they can use."""
