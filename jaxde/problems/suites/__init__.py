"""Build the benchmark suites, and read their data."""
