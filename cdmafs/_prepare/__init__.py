"""Stage 1: put each view's values on the scale that the later stages expect."""
