"""A real survey: its sources reduced to cells, and the checks of their angles."""
