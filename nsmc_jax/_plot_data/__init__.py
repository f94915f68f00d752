"""What the plots show, as NumPy arrays."""
