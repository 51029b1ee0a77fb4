"""Checkpoints and prediction."""
