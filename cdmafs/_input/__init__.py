"""The door: everything that a caller passes is checked here, and trusted below."""
