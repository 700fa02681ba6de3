"""Stereo matching and triangulation of the peaks of several views."""
