"""Frames that help each other."""
