"""The backends for GPUs: Triton, plain tensor operations, and torch-radon."""
