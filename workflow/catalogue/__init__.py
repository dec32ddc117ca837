"""Real source lists: their columns, their rows, and their reduction to cell sums."""
