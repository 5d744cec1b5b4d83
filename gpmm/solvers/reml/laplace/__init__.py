"""Generalised models by Laplace's approximation, on the linear forms reweighted."""
