"""Drive the kernel from the host: plans, batches, checkpoints and progress. See `runner.py`."""
