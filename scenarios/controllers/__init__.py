"""Run a user's own controller in the simulator.

`choice` finds the controller, `hosted` calls it in each period, and `returned` checks what it returns.
"""

from .choice import ControllerChoice, OwnController, controller_name, resolve

__all__ = ["ControllerChoice", "OwnController", "controller_name", "resolve"]
