"""Image files, and the sequence that they form."""
