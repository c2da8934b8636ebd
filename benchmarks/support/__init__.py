"""What the benchmarks share: data, saved results, processes and tables."""
