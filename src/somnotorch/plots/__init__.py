"""Plots and pages of plain results, for runs and for reports."""
