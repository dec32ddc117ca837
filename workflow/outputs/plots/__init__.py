"""Figures, one file for each thing that is drawn."""
