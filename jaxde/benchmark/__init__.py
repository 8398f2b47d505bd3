"""A suite's official protocol: its runs, its result files, its scores and its report."""
