"""Every limit on current and voltage, worked out once a period.

`operating` builds the limits up from the modules (`modules`) through the packs (`packs`) to the site, and
`records` describes the result. The inner loop's constraints (`mpc.formulate`) and the limits that are stated
to the load (`stated`) are both derived from that one result. `obstacles` is separate: it checks from the data
sheet whether a site can work at all.
"""
