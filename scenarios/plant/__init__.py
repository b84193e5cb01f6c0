"""The plant, which is the simulated hardware, and the judge that checks it against its limits.

- `plant` advances the modules and the link, with `cells`, `inverter`, `charger`, `start` and `terminals`.
- `truth` and `sensors` define the `[plant]` table, and `instruments` makes the sensors' readings.
- `simulated` is the packs' controllers, and `injection` adds faults between them and the supervisor.
- `judge` counts breaches of limits on the true values, and `surge` works out the current peak of a switch.
"""
