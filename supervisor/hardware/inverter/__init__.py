"""The battery's side of an inverter's CAN bus, in Pylontech's two protocols. No real inverter has run it."""
