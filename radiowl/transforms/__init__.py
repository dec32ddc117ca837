"""The harmonic engine: from maps on HEALPix rings to their modes and band powers, and back."""
