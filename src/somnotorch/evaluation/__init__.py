"""Stitching, events, metrics and sleep statistics."""
