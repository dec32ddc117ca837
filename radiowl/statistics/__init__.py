"""Band powers, and their errors."""
