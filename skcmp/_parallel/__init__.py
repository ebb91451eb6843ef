"""Sharing work among threads, processes or a cluster."""
