"""From weighted draws to estimates, error bars and verdicts."""
