"""Correcting the cameras from the particle images themselves."""
