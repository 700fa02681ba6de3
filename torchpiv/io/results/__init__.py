"""The files that hold particles, pairs, fields and intensity volumes."""
