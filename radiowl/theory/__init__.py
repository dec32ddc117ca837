"""From cosmological parameters and redshifts to spectra."""
