"""How fast the fits and the kernels are."""
