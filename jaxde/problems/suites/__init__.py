"""The benchmark suites, a file each, and their data."""
