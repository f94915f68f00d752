"""What the second release promised, as recorded by `make.py`."""
