"""Tables, plots, the report and exports."""
