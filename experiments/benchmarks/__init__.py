"""Benchmarks of speed and quality. Run those that time on an otherwise idle machine."""
