"""The battery's side of an inverter's CAN bus, in Pylontech's low-voltage and high-voltage protocols.

`battery` presents the site as one battery, `low_voltage` and `high_voltage` encode it, `speaker` decides when
to send, and `bus` does the I/O. This code has never been run with a real inverter.
"""
