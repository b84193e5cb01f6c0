"""Which readings to believe, the commands in flight, and the fault table."""
