"""A run, and the validation protocols over runs."""
