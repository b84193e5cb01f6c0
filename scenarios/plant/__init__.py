"""The simulated hardware: modules, link, inverter, sensors and pack controllers, and its judge."""
