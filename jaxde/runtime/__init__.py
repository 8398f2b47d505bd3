"""The host's side of a run: programs, placement, drivers, threads, hosts and checkpoints."""
