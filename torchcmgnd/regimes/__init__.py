"""Tied components as the states of a hidden Markov chain."""
