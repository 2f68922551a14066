"""Engines that each serve one family, with algebra of their own."""
