"""Evaluate a Python function: in this thread, in worker processes or on a user's executor."""
