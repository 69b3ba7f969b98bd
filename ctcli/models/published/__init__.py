"""The five published networks, and their learned baselines."""
