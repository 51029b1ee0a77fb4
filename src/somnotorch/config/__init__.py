"""Composing, checking and building from Hydra configs."""
