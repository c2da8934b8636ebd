"""Types, small records, and array and graph helpers. Nothing here knows the method."""
