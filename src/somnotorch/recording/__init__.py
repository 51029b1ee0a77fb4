"""Recordings, scorings, channel kinds and units: plain data."""
