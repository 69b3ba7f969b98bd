"""Our own network, for any scan."""
