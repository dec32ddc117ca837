"""A survey, and its two kinds of observation: a simulation and a real catalogue."""
