"""A design seen as traits by individuals, which is how the factor methods work on it."""
