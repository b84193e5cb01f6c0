"""The status page and the Prometheus metrics of `serve --http`.

A separate process serves them, so that no client competes with the control loop for the interpreter.
`publisher` sends that process a `view`, which is the site's state as plain data. The process runs `server`,
which formats the view with `page` and `metrics` and imports nothing from the supervisor.
"""
