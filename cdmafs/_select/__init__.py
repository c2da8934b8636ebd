"""Stage 5: maximise that alignment, and round the weights to exactly d features."""
