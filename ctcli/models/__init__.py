"""Reconstruction methods, classical and learned, and the registry that names them."""
