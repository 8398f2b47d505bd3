"""Reproduce the papers and run the benchmarks, through jaxde's public interface alone."""
