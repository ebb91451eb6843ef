"""The estimators: each only writes equations and shapes results."""
