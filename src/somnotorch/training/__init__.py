"""A run: planning it, fitting and calibrating each fold's models, and testing them."""
