"""The systems that are one series string: the AC battery, the inductive balancer and the converter bank."""

from ..definition.scenario import ControllerName, Scenario
from ..simulation.system import System


def string_system(scenario: Scenario, controller: ControllerName, periods: int) -> System:
    """Build the scenario's architecture. Only its own module is imported, to keep the start quick."""
    if controller == "fixed":
        from .plain_string import PlainString as Chosen
    elif scenario.ac:
        from .ac import AcSystem as Chosen
    elif scenario.balancer:
        from .balancer import BalancerSystem as Chosen
    else:
        from .bank import BankSystem as Chosen
    return Chosen(scenario, periods)
