"""Standard errors, tests, tables, margins and treatment effects."""
