"""One training loop for every network, which simulates its scans as it goes."""
