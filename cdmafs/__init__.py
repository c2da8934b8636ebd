"""Unsupervised feature selection for multi-view data."""
