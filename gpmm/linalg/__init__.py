"""Factorisations, selected inverses, cross-products and compiled kernels."""
