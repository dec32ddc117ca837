"""Band powers, their errors and their tests."""
