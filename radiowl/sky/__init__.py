"""The sky: its pixelisations and transforms, its fields, and their theory."""
