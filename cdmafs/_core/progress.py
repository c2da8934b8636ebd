"""What `verbose` shows."""

from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class Progress(tqdm):
    """A bar that counts a fit's stages or a pass's parts, and names what is running."""

    # tqdm's monitor is a thread that would outlive the fit, and make a later fork unsafe.
    monitor_interval = 0

    def __init__(self, total: int, *, verbose: bool, unit: str = "stage") -> None:
        super().__init__(total=total, disable=not verbose, unit=unit)

    @contextmanager
    def stage(self, description: str) -> Iterator[None]:
        """Name a stage while it runs, and count it once it ends."""
        self.set_description(description)
        yield
        self.update()
