"""The fit from start to finish: starting values, the search, covariance and results."""
