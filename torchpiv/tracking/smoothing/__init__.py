"""Positions along tracks to velocities and accelerations."""
