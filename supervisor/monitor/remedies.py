"""What an operator should do about each row of the fault table."""

from .faults import Fault as F

_LOAD = "Check that the inverter receives the stated limits and obeys them."
_SENSE_WIRES = "Check the module's sense wires, its temperature sensor and its monitoring board."
_SWITCH = "Disable the site, and have the module's switches and their driver checked."
_CURRENT_SENSOR = "Check the pack's current sensor and its wiring."
_LINK_SENSOR = "Compare the packs' readings of the link with a meter, and check their sense wires."
_CLOCK = "Check that the computer is not overloaded or suspended, and that the measurements' clock is steady."
_RESTART = "Then restart the supervisor."

REMEDIES = {
    F.CELL_OVERVOLTAGE: f"Charging is blocked. {_LOAD} If it recurs in one module, test that module's cells.",
    F.CELL_UNDERVOLTAGE: (
        "Discharging is blocked. Charge the site. If it recurs in one module, test its cells."
    ),
    F.OVERTEMPERATURE: (
        "The module is bypassed. Check its cooling and its terminals. If it keeps warming, disable the "
        "site and follow your emergency plan."
    ),
    F.UNDERTEMPERATURE: "The module is bypassed until it is warmer. Check the heating, and its sensor.",
    F.MODULE_FAILED: (
        "The module is bypassed. Read the cause from its pack controller, and repair or replace it."
    ),
    F.MODULE_READING_INVALID: f"Its estimate stands in for the reading. {_SENSE_WIRES}",
    F.MODULE_READING_FROZEN: f"Its estimate stands in for the reading. {_SENSE_WIRES}",
    F.MODULE_UNREADABLE: f"The module is bypassed. {_SENSE_WIRES}",
    F.SWITCH_REFUSED: f"The other modules work around it. {_SWITCH}",
    F.SWITCH_STUCK: f"The other modules work around it. {_SWITCH} {_RESTART}",
    F.MODULE_EXCHANGED: "If the module was replaced, nothing is needed. Otherwise check its terminals.",
    F.OVERCURRENT: f"The pack is off, and will rejoin. {_LOAD}",
    F.SHORT_CIRCUIT: (
        "The pack is off, and will try to rejoin. Disable the site, and inspect the link, the fuses and "
        "the pack's switches."
    ),
    F.OVERLOAD: f"The pack is off, and will rejoin. {_LOAD}",
    F.MODULE_TRAPPED: f"The pack is off, since a module cannot be bypassed. {_SWITCH}",
    F.PACK_READING_INVALID: f"The pack's report is ignored. {_CURRENT_SENSOR}",
    F.PACK_CURRENT_FROZEN: f"The pack is off. {_CURRENT_SENSOR}",
    F.PACK_IMPLAUSIBLE: (
        "The pack is off. Check its fuse, its terminals and its current sensor, and that the site file "
        "describes it rightly."
    ),
    F.PACK_SILENT: (
        "The pack is commanded off. Check its controller's supply, the CAN cable and its terminators."
    ),
    F.PACK_UNRESPONSIVE: (
        "The pack reports but does not follow commands. Check that its firmware was built from this "
        "site's DBC, and that its bus carries frames both ways."
    ),
    F.PACK_TRIPPED: (
        "The pack switched itself off, and will rejoin. If that recurs, find the cause in its trip code."
    ),
    F.PACK_OUT_OF_REACH: (
        "The pack is off, since its usable modules cannot make the link's voltage. Repair its failed "
        "modules, or ask for a lower voltage."
    ),
    F.PACK_UNMATCHED: (
        "The pack stays off, since its voltage is too uncertain to join. Check its module readings and "
        "the link's reading, and then disable and enable the site."
    ),
    F.INRUSH_TOO_HIGH: "The pack stays off. Precharge the link through a resistor.",
    F.BAD_FRAME: (
        "Frames arrive damaged or late. Check the bus's terminators, shield and bit rate, and that no two "
        "packs have one node number."
    ),
    F.GUARD_TRIP: f"The pack is off, since no config was safe. {_LOAD} Keep the recording.",
    F.OVERCHARGE: f"The pack is off until charging ends. Stop the charger. {_LOAD}",
    F.OVERDISCHARGE: (
        f"The pack is off until the load ends. Switch the load off, and charge the site. {_LOAD}"
    ),
    F.PACK_STALE: "The pack is off, since it repeats old readings. Restart its controller.",
    F.CURRENT_SENSOR_REVERSED: (
        f"The pack is off. Turn its current sensor so that discharge is positive. {_RESTART}"
    ),
    F.CURRENT_SENSOR_SCALE: (
        f"The pack is off. Correct its current sensor's scale in the firmware. {_RESTART}"
    ),
    F.PACKS_SWAPPED: f"The pack is off. Check the packs' node numbers and their sensors' cables. {_RESTART}",
    F.MODULE_READINGS_MISORDERED: (
        f"The pack is off. Put its modules' sense wires in the order of their switches. {_RESTART}"
    ),
    F.SUB_CELL_STUCK: f"The stage is left out. Disable the site, and have its switches checked. {_RESTART}",
    F.PACK_DERATED: (
        "The pack waits until its temperature is nearer the others'. Check its heating or cooling."
    ),
    F.LINK_OVERVOLTAGE: (
        "Charging is blocked. Check the inverter's charge voltage, and any other source on the link."
    ),
    F.LINK_READING_INVALID: f"The packs' models stand in for the reading. {_LINK_SENSOR}",
    F.LINK_READING_FROZEN: f"The packs' models stand in for the reading. {_LINK_SENSOR}",
    F.TIME_JUMP: f"Control paused for many periods. {_CLOCK}",
    F.TIME_BACKWARDS: f"The measurements' time did not advance. {_CLOCK}",
    F.SOLVE_FAILED: (
        'The last plan stands in. Set control.solver to "search". If it is that already, keep the recording.'
    ),
    F.LINK_OUTSIDE_WINDOW: f"{_LOAD} Check that enough modules are usable for the voltage that is asked.",
}
