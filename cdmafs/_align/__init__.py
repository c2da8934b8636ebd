"""Stage 4: measure how well the RBF kernel of weighted features aligns with G."""
