"""Other programs' tracks."""
