"""The built-in suite files."""
