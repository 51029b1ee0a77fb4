"""Figures, and the HTML pages of a night, a cohort and a comparison of runs."""
