"""Two-step estimators: Heckman's, Tauchmann's and Newey's."""
