"""Calibration files and target points."""
