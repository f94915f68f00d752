"""Bodies: each says where a line lies inside it."""
