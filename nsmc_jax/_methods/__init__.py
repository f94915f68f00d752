"""Methods: each chooses directions and their weights."""
