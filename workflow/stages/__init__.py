"""The three lazy stages, `simulate`, `estimate` and `spectra`, and what they are built from."""
