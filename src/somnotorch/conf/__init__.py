"""Hydra's config groups. ``conf`` at the top of the repository links here."""
