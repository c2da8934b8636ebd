"""Judge a selection on samples that it was not chosen from."""
