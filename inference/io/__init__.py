"""Saving, loading, checkpoints and the ArviZ export."""
