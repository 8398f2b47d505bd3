"""Measure speed and quality. Run those that take times on an otherwise idle machine."""
