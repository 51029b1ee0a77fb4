"""Counting predictions against labels, the metrics of those counts, and fitting thresholds."""
