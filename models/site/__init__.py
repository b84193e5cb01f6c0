"""A site: its description in a file, and the same as flat arrays for compiled code."""
