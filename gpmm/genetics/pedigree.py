"""Pedigrees."""


class Pedigree:
    """Individuals and their parents."""
