"""The fast Laplace model."""
