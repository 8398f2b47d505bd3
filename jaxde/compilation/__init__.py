"""Compile programs once, and keep them in memory and on disk."""
