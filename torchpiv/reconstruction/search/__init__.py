"""Where the peaks of several views meet."""
