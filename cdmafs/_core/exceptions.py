"""The warnings that callers may want to catch."""


class NoStructureWarning(UserWarning):
    """No view has structure beyond chance, or there are too few samples to tell.

    The fit still returns its best guess, which may be no better than a random choice.

    Examples
    --------
    >>> import warnings
    >>> import numpy as np
    >>> from cdmafs import CDMAFS, NoStructureWarning
    >>> noise = np.random.default_rng(0).normal(size=(100, 40))
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = CDMAFS(5).fit(noise)
    >>> caught[0].category is NoStructureWarning
    True
    """
