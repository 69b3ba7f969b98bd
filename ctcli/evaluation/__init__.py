"""Scores, experiments, tables and figures."""
