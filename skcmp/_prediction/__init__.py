"""Probabilities and means of any outcome, given any event; scores and simulation."""
