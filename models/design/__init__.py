"""Tools for choosing hardware: the voltages that a pack's modules can make, and the charge they can use."""
