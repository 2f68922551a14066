"""Rates that switch with a hidden Markov chain."""
