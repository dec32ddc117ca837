"""What an estimator will do on given galaxies: its response, its noise, and its false shear from leakage."""
