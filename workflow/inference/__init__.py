"""From spectra to cosmological parameters: forecasts, fits and the likelihood."""
