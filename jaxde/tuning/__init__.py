"""Tune an algorithm's fields by racing."""
