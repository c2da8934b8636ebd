"""What `verbose` shows."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Progress(tqdm):
    """A bar that counts the stages, and names the one that is running."""

    # tqdm's monitor is a thread that would outlive the fit, and make a later fork unsafe.
    monitor_interval = 0

    def __init__(self, n_stages: int, *, verbose: bool) -> None:
        super().__init__(total=n_stages, disable=not verbose, unit="stage")

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """Name a stage while it runs, and count it once it ends."""
        self.set_description(description)
        yield
        self.update()
