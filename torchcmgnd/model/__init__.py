"""Families, constraints as index maps, and the Q-function with its derivatives."""
