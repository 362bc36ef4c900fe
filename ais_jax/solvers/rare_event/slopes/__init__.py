"""The derivatives of a probability."""
