"""One script for each claim in the docs. Run them as `python -m benchmarks.NAME`."""
