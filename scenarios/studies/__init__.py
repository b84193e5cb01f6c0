"""Studies, which run a scenario many times: sweeps and tuning.

- `sweep` runs the settings that `combinations` lists.
- `tune` runs the settings that `proposals` suggests, scores them in `trial`, and returns a `tuning`.
- `job` packs one run, and `batch` sends jobs to `local` cores or to a `cluster`.
- `journal` records the finished runs, so that an interrupted study can continue.
"""
