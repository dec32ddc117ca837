"""The sky: its cells, and the fields on them."""
