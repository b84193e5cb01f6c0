"""A user's own controller in the simulator: finding it, calling it, and checking what it returns."""

from .choice import ControllerChoice, OwnController, controller_name, resolve

__all__ = ["ControllerChoice", "OwnController", "controller_name", "resolve"]
