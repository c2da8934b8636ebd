"""A whole fit: plan it, choose the exact or the approximate algorithm, and run the stages."""
