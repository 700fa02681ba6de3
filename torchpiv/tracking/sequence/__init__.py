"""Lagrangian particle tracking through a time-resolved sequence, after Shake-The-Box (Schanz et al. 2016)."""
