"""The file that `save` writes and `load` reads.

The file's keys are a promise, and the classes behind them are not: each key is spelt out in a
codec here, beside the attribute that it fills. To change what a file holds, raise `FORMAT_VERSION`,
teach `file.py` to upgrade the older content, and add fixtures. Never change a fixture.
"""
