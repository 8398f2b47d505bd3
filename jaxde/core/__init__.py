"""Compute a run as a pure function, with no thread, device or file. Start at `kernel.py`."""
