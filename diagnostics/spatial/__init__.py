"""Envelopes, residual maps and profiles."""
