"""From a model's probabilities to calibrated curves and events."""
