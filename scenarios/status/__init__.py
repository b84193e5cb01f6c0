"""The status page and the metrics of `serve --http`.

A process of its own serves them, so that no client competes with the control loop for the interpreter. That
process runs `server`, and imports nothing of the supervisor.
"""
