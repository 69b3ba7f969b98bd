"""Turning detector frames into line integrals: flat and dark fields, logarithm, dead pixels."""
