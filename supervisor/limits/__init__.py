"""Every limit on current and voltage, worked out once a period.

`operating` builds them up from the modules to the site. The inner loop's constraints (`mpc.formulate`) and
the currents that are stated to the load (`stated`) are views of that one result.
"""
