"""The cache of prepared nights."""
