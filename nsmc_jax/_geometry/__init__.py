"""Where a line lies inside a set, from arrays and functions alone."""
