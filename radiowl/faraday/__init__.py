"""Faraday rotation: screens of it, how the sources themselves measure one, and what is then left."""
