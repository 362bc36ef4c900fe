"""The published methods of ``integrate``, other than VEGAS."""
