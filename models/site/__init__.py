"""The description of a site, both as it is read from a file and as flat arrays for compiled code."""
