"""Everything that a caller passes is checked here, and trusted below."""
