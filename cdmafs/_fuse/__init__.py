"""Stage 3: fuse the views' walks into one graph G, by cross diffusion."""
