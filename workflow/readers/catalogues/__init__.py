"""From a catalogue's files to usable galaxies."""
