"""Rare events of costly scores, with a Gaussian-process surrogate."""
