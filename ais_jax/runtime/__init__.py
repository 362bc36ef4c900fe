"""How work is run: the loop, checkpoints, devices and processes, and many runs at once."""
