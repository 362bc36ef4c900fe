"""The route of ``sample`` for many dimensions: chains, a map from them, and annealed paths."""
