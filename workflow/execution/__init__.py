"""Where batches of realisations run, and what they cost."""
