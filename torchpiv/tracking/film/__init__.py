"""Following particles from frame to frame."""
