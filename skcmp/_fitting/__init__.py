"""Finding the maximum, and saying what is wrong with it when something is."""
