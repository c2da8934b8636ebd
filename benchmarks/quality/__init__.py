"""How good the selections are."""
