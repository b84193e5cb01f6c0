"""Compare controllers on one scenario. `runs` chooses the runs, and `answer` summarises their results."""
