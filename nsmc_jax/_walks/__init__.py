"""Ways of moving the particles of annealing, one a file."""
