"""The parts that the runner joins into a closed loop: a battery with its controller, and its load."""
