"""The CPU backend: Numba kernels, and the plans that feed them."""
