"""The suite file: its keys, how it is loaded, and the built-in suites."""
