"""Describe a problem: its bounds, variables, constraints and values. Nothing here calls it."""
