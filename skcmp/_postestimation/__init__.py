"""After the fit: the delta method, margins, treatment effects, tests and the summary."""
