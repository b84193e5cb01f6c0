"""A scenario as its file describes it: its tables, its events, and overrides from the command line."""
