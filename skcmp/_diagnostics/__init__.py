"""What can be wrong with a model or its sample: identification, separation, slips."""
