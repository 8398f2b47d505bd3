"""Designs, results, storage, statistics, plots and reports: NumPy and pandas, with no tracing."""
