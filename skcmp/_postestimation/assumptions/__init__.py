"""Evidence for a model's assumptions: tests of instruments, exclusions and normality.

Each test fits small models of its own, so that it rests on no more than it must.
"""
