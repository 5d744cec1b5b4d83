"""PEGS and THGS, and the iteration that they share with FLM."""
