"""Calculations on draws and log-weights that were made anywhere."""
