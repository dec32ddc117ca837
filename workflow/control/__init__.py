"""The iteration controller, and what it records."""
