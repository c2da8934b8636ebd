"""A whole fit: read the settings, choose the route, draw the samples, and run the stages."""
