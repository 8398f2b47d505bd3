"""Hold and analyse the results of sweeps, with NumPy and pandas and no tracing."""
