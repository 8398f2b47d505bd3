"""What `sweep` does between its arguments and its study: planning, running and saving."""
