"""Local maximisation of a smooth function. It knows no model and no data."""
