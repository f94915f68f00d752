"""What the first release promised, as recorded by `make.py`."""
