"""The advice that the status page gives an operator for each row of the fault table."""

from .faults import Fault as F

_LOAD = "Check that the inverter receives the stated limits and obeys them."
_SENSE_WIRES = "Check the module's sense wires, its temperature sensor and its monitoring board."
_SWITCH = "Disable the site, and have the module's switches and their driver checked."
_CURRENT_SENSOR = "Check the pack's current sensor and its wiring."
_LINK_SENSOR = "Compare the packs' readings of the link with a meter, and check their sense wires."
_CLOCK = "Check that the computer is not overloaded or suspended, and that the measurements' clock is steady."
_RESTART = "Then restart the supervisor."
_PACK_OFF = "The pack is disabled."
_MODULE_ESTIMATE = "The supervisor uses its estimate of the module in place of the reading."
_LINK_ESTIMATE = "The supervisor estimates the link's voltage from the packs, in place of the reading."
_AROUND = "The supervisor plans around the state that the module is stuck in."

REMEDIES = {
    F.CELL_OVERVOLTAGE: (
        f"Charging is blocked. {_LOAD} If the fault recurs in one module, test that module's cells."
    ),
    F.CELL_UNDERVOLTAGE: (
        "Discharging is blocked. Charge the site. If the fault recurs in one module, test that module's "
        "cells."
    ),
    F.OVERTEMPERATURE: (
        "The module is bypassed. Check its cooling and its terminals. If it keeps warming, disable the "
        "site and follow your emergency plan."
    ),
    F.UNDERTEMPERATURE: (
        "The module is bypassed until it is warmer. Check the heating and the module's temperature sensor."
    ),
    F.MODULE_FAILED: (
        "The module is bypassed. Read the cause from the pack controller, and repair or replace the module."
    ),
    F.MODULE_READING_INVALID: f"{_MODULE_ESTIMATE} {_SENSE_WIRES}",
    F.MODULE_READING_FROZEN: f"{_MODULE_ESTIMATE} {_SENSE_WIRES}",
    F.MODULE_UNREADABLE: f"The module is bypassed. {_SENSE_WIRES}",
    F.SWITCH_REFUSED: f"{_AROUND} {_SWITCH}",
    F.SWITCH_STUCK: f"{_AROUND} {_SWITCH} {_RESTART}",
    F.MODULE_EXCHANGED: (
        "The module differs from its saved state. If it was replaced, no action is needed. Otherwise check "
        "its terminals."
    ),
    F.OVERCURRENT: f"The pack is disabled, and will rejoin. {_LOAD}",
    F.SHORT_CIRCUIT: (
        "The pack is disabled, and will try to rejoin. Disable the site, and inspect the link, the fuses and "
        "the pack's switches."
    ),
    F.OVERLOAD: f"The pack is disabled, and will rejoin. {_LOAD}",
    F.MODULE_TRAPPED: f"The pack is disabled, because a faulty module cannot be bypassed. {_SWITCH}",
    F.PACK_READING_INVALID: f"The pack's report is ignored. {_CURRENT_SENSOR}",
    F.PACK_CURRENT_FROZEN: f"{_PACK_OFF} {_CURRENT_SENSOR}",
    F.PACK_IMPLAUSIBLE: (
        "The pack is disabled, because its readings disagree with its model. Check its fuse, its terminals "
        "and its current sensor, and check that the site file describes the pack correctly."
    ),
    F.PACK_SILENT: (
        "The pack is commanded off. Check its controller's supply, the CAN cable and its terminators."
    ),
    F.PACK_UNRESPONSIVE: (
        "The pack reports but does not follow commands. Check that its firmware was built from this "
        "site's DBC, and that its bus carries frames both ways."
    ),
    F.PACK_TRIPPED: (
        "The pack disabled itself, and will rejoin. If that recurs, find the cause from the pack's trip code."
    ),
    F.PACK_OUT_OF_REACH: (
        "The pack is disabled, because its usable modules cannot make the link's voltage. Repair its failed "
        "modules, or ask for a lower voltage."
    ),
    F.PACK_UNMATCHED: (
        "The pack stays disabled, because its voltage is too uncertain for it to join safely. Check its "
        "module readings and the link's reading, and then disable and enable the site."
    ),
    F.INRUSH_TOO_HIGH: (
        "The pack stays disabled, because charging the link's capacitor would exceed its current rating. "
        "Precharge the link through a resistor."
    ),
    F.BAD_FRAME: (
        "Frames arrive damaged or late. Check the bus's terminators, shield and bit rate, and check that no "
        "two packs have the same node number."
    ),
    F.GUARD_TRIP: (
        f"The pack is disabled, because the guard found no safe config. {_LOAD} Keep the recording, so that "
        "the cause can be found."
    ),
    F.OVERCHARGE: f"The pack is disabled until charging ends. Stop the charger. {_LOAD}",
    F.OVERDISCHARGE: (
        f"The pack is disabled until the load ends. Switch the load off, and charge the site. {_LOAD}"
    ),
    F.PACK_STALE: "The pack is disabled, because it repeats old readings. Restart its controller.",
    F.CURRENT_SENSOR_REVERSED: (
        f"{_PACK_OFF} Reverse its current sensor, so that discharge reads as positive. {_RESTART}"
    ),
    F.CURRENT_SENSOR_SCALE: f"{_PACK_OFF} Correct its current sensor's scale in the firmware. {_RESTART}",
    F.PACKS_SWAPPED: f"{_PACK_OFF} Check the packs' node numbers and their sensors' cables. {_RESTART}",
    F.MODULE_READINGS_MISORDERED: (
        f"{_PACK_OFF} Connect the modules' sense wires in the same order as their switches. {_RESTART}"
    ),
    F.SUB_CELL_STUCK: (
        f"The sub-cell stage is not used. Disable the site, and have the stage's switches checked. {_RESTART}"
    ),
    F.PACK_DERATED: (
        "The pack is disabled, because its temperature allows far less current than the other packs can "
        "carry. Check its heating or cooling."
    ),
    F.LINK_OVERVOLTAGE: (
        "Charging is blocked. Check the inverter's charge voltage, and any other source on the link."
    ),
    F.LINK_READING_INVALID: f"{_LINK_ESTIMATE} {_LINK_SENSOR}",
    F.LINK_READING_FROZEN: f"{_LINK_ESTIMATE} {_LINK_SENSOR}",
    F.TIME_JUMP: f"Control paused for many periods. {_CLOCK}",
    F.TIME_BACKWARDS: f"The measurements' time did not advance. {_CLOCK}",
    F.SOLVE_FAILED: (
        'The solver gave no usable plan, so a fallback plan is used. Set control.solver to "search". If it '
        "has that value already, keep the recording, so that the cause can be found."
    ),
    F.LINK_OUTSIDE_WINDOW: f"{_LOAD} Check that enough modules are usable for the requested voltage.",
}
