"""``sample``: the search for modes, the learning of a mixture, and ``Posterior``."""
