"""A run's folder: its files, its results, and resuming it."""
