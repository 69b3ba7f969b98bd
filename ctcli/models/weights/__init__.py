"""Weights files, the shipped ones, and what they were trained for."""
