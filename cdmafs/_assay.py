"""The description of an assay: its technology, and the limits that a panel must keep."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Assay:
    """The assay that a panel is designed for. Pass it as ``CDMAFS.panel(d, assay=...)``.

    A *load* is a share of a group's transcripts, in the group where it is highest. The groups are
    the labels that have 5 samples or more, or else the clusters of the graph. Loads count included
    features, and apply to each view of counts that is not kept whole.

    Parameters
    ----------
    technology : {None, "sequencing", "imaging"}, default=None
        "imaging" designs for fewer counts, efficiencies that differ by gene, background, and
        transcripts of neighbouring cells. The others design for counts like the reference's.
    max_load : float, optional
        The largest load of the whole panel.
    max_feature_load : float, optional
        The largest load of any one feature.
    budget : float, optional
        What the features of all views may cost together. A view's count is then an upper limit.
    costs : float, Series or dict by feature, or a dict of those by view, optional
        Positive prices. A view that is not named costs 1 a feature. A Series or dict must price
        every feature that may be chosen. Needs `budget`.

    Examples
    --------
    >>> from cdmafs import CDMAFS, Assay
    >>> from cdmafs.datasets import make_cells
    >>> assay = Assay(budget=40, costs={"rna": 2, "protein": 5})
    >>> genes, proteins = CDMAFS.panel(assay=assay).fit(make_cells().views).selected_
    >>> 2 * len(genes) + 5 * len(proteins) <= 40
    True
    """

    technology: str | None = None
    max_load: float | None = None
    max_feature_load: float | None = None
    budget: float | None = None
    costs: Any = None
