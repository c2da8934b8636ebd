"""Stage 2: find each view's nearest neighbours, and the random walk that they give."""
