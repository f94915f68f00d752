"""The public functions, one a file, and in `common.py` their way to the engine."""
