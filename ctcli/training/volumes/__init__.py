"""The slabs, orbits and detectors on which the network for volumes trains."""
