"""Scoring many recordings into one folder: the loop over nights, its files and its summary."""
