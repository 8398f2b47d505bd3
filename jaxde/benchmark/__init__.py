"""Run a suite's official protocol, and write its result files, scores and report."""
