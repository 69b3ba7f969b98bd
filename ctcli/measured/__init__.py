"""From what a file holds to a Scan: its geometry, its axes, its logarithm, its rings
and its centre.
"""
