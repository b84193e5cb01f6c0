"""Every input and decision of a real-time run: written as it happens, and replayed bit for bit."""
