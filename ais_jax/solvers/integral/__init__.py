"""``integrate``. To add a method, see ``job.py``."""
