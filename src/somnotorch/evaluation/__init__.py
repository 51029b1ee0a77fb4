"""Stitching, calibration, events, metrics and sleep statistics."""
