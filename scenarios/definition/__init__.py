"""A scenario as a file describes it: its tables, its events, and changes to it from the command line."""
