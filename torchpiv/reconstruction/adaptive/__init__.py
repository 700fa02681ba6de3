"""The default reconstruction, which sets its own thresholds and learns its blobs."""
