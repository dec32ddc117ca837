"""A survey that the settings describe: its galaxies, its true skies and its mocks."""
