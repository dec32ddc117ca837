"""Tables of text, for the terminal and the report."""
