"""A velocity field from pairs: its prior, its fit and its uncertainty."""
