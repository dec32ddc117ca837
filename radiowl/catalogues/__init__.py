"""Real sources: their sums over cells, and the checks of their angles."""
