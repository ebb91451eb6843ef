"""The one likelihood, on arrays only: a normal density times a conditional box probability."""
