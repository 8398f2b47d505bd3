"""Check that a function has no side effects, so that tracing it loses nothing."""
