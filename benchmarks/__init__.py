"""Commands that measure cdmafs. Run each from the root, as ``python -m benchmarks.<name>``."""
