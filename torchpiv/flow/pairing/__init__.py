"""The default flow: which particle went where."""
