"""Weighted FBP for a helix (Stierstorfer and others, 2004)."""
