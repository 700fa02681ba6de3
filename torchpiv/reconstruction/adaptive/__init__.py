"""The default reconstruction, which sets its own thresholds and calibrates its optical transfer function."""
