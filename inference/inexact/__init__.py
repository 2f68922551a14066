"""Fits that draw the true times and places of inexact events."""
