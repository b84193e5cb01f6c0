"""Recordings: every input and decision of a real-time run, written as it happens and replayed bit for bit.

A recording is one file, or a folder of files that are called parts. `lines` defines the contents, `recorder`
and `stores` write them, and `reader` and `replay` read them.
"""
