"""Feature selection on AnnData and MuData objects."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cdmafs._core.extras import import_extra
from cdmafs._selector import CDMAFS
from cdmafs.io._mudata import view_of

__all__ = ["select_features"]


def select_features(
    data: Any,
    n_features_to_select: float | Sequence[float] | Mapping[str, float],
    *,
    layer: str | Mapping[str, str] | None = None,
    key_added: str = "cdmafs",
    **params: Any,
) -> None:
    """Select features in every modality, and record the result in ``var``.

    Each modality is a view. Observations are matched by name, and one that a modality lacks
    still counts in the others. Nothing is written unless the fit succeeds.

    Each modality's ``var`` gains three columns: the boolean mask `key_added`,
    ``{key_added}_score`` (higher is better) and ``{key_added}_rank`` (1 is best). The global
    ``var`` of a MuData object gains the mask.

    Parameters
    ----------
    data : MuData or AnnData
        The data, changed in place. An AnnData object is a single view.
    n_features_to_select : int, float, list or dict
        A count or a fraction: one for all modalities, or one for each, in order or by name.
    layer : str or dict, optional
        The layer to read in place of ``X``. A dict gives it for the modalities that it names.
    key_added : str, default="cdmafs"
        The name of the mask, and the stem of the other columns. With ``"highly_variable"``,
        scanpy's PCA uses the selected features.
    **params
        Settings of :class:`cdmafs.CDMAFS`.

    Examples
    --------
    >>> import numpy as np
    >>> from anndata import AnnData
    >>> from cdmafs.scverse import select_features
    >>> adata = AnnData(np.random.default_rng(0).normal(size=(40, 10)))
    >>> select_features(adata, 3)
    >>> list(adata.var)
    ['cdmafs', 'cdmafs_score', 'cdmafs_rank']
    >>> adata[:, adata.var["cdmafs"]].shape
    (40, 3)
    """
    modalities = _modalities(data)
    layers = layer if isinstance(layer, Mapping) else dict.fromkeys(modalities, layer)
    if unknown := [name for name in layers if name not in modalities]:
        raise ValueError(f"layer names {unknown}, but the modalities are {list(modalities)}.")

    views = {name: view_of(adata, name, layers.get(name)) for name, adata in modalities.items()}
    selector = CDMAFS(n_features_to_select=n_features_to_select, **params)
    if len(views) > 1:
        selector.fit(views)
    else:
        # A lone view is matched with nothing, so its observations may share names.
        selector.fit({name: view.values for name, view in views.items()})

    masks = []
    for i, adata in enumerate(modalities.values()):
        masks.append(np.isin(np.arange(adata.n_vars), selector.selected_[i]))
        adata.var[key_added] = masks[-1]
        adata.var[f"{key_added}_score"] = selector.scores_[i]
        adata.var[f"{key_added}_rank"] = selector.ranking_[i]
    if hasattr(data, "mod"):
        # Feature names may repeat between modalities, so the global mask goes by position.
        overall = np.zeros(data.n_vars, dtype=bool)
        for name, mask in zip(modalities, masks, strict=True):
            positions = _positions_in_modality(data, name)
            overall[positions >= 0] = mask[positions[positions >= 0]]
        data.var[key_added] = overall


def _modalities(data: Any) -> dict[str, Any]:
    """Return the AnnData objects in `data`, once it is clear that they can take the result."""
    if isinstance(data, import_extra("anndata", "cdmafs.scverse").AnnData):
        return {"X": data}
    if not isinstance(data, import_extra("mudata", "cdmafs.scverse").MuData):
        raise TypeError(f"data must be an AnnData or MuData object, not {type(data).__name__}.")
    if data.axis != 0:
        raise ValueError(f"The modalities must share observations (axis=0), not axis={data.axis}.")
    if data.is_view:
        raise ValueError("data is a slice of another MuData object. Pass a copy: data.copy().")
    for name, adata in data.mod.items():
        positions = _positions_in_modality(data, name) if name in data.varmap else np.array([], int)
        in_order = np.argsort(positions)[np.count_nonzero(positions < 0) :]
        if not data.var_names[in_order].equals(adata.var_names):
            raise ValueError(
                f"The features of {name!r} differ from those in the global var. "
                "Call data.update() first."
            )
    return dict(data.mod)


def _positions_in_modality(data: Any, name: str) -> np.ndarray:
    """Return where each global feature is in a modality, or -1 if it belongs to another."""
    return np.asarray(data.varmap[name], dtype=np.int64).ravel() - 1
