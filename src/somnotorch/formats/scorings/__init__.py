"""Scorings as text, XML and JSON, and the vendors' dialects of them."""
