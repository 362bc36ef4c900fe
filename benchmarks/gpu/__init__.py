"""The library on a GPU, beside the same machine's CPU. `make gpu` runs it."""
