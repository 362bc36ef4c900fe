"""Solvers that need no tuning."""
