"""Scans and images as values: their units, noise, display and plausibility."""
