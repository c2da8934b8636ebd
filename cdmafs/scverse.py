"""Feature selection on AnnData and MuData objects."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cdmafs._assay import Assay
from cdmafs._base import selected_mask
from cdmafs._core.exceptions import warn
from cdmafs._input.annotated import read_obs, read_view
from cdmafs._input.containers import is_mudata, members
from cdmafs._input.matrices import is_anndata, loaded
from cdmafs._input.samples import find_samples
from cdmafs._selector import CDMAFS

__all__ = ["select_features"]


def select_features(
    data: Any,
    n_features_to_select: float | str | Sequence[Any] | Mapping[str, Any] | None = None,
    *,
    layer: str | Mapping[str, str] | None = None,
    key_added: str = "cdmafs",
    batch_key: str | Sequence[str] | None = None,
    use_raw: bool = False,
    graph: Any = None,
    covariates: Any = None,
    return_selector: bool = False,
    **params: Any,
) -> CDMAFS | None:
    """Select features in every modality, and record the result in ``var``.

    Each modality is a view. Observations are matched by name, and one that a modality lacks
    still counts in the others. Nothing is written unless the fit succeeds.

    Each modality's ``var`` gains three columns: the boolean mask `key_added`,
    ``{key_added}_score`` (higher is better) and ``{key_added}_rank`` (1 is best). The global
    ``var`` of a MuData object gains the mask, and ``uns[key_added]["params"]`` holds the settings.

    Parameters
    ----------
    data : MuData or AnnData
        The data, changed in place. It may be backed or lazy. An AnnData object is a single view.
    n_features_to_select : int, float, "auto", list or dict
        One for all modalities, or one for each, in order or by name. Modalities that a dict does
        not name take no part; ``1.0`` uses a modality and keeps all of it.
    layer : str or dict, optional
        The layer to read in place of ``X``. A dict gives it for the modalities that it names.
    key_added : str, default="cdmafs"
        The name of the mask, and the stem of the other columns. With ``"highly_variable"``,
        scanpy's PCA uses the selected features.
    batch_key : str or list of str, optional
        The column of ``obs`` that holds the batches, in `data` or in its modalities. With several,
        each combination is a batch.
    use_raw : bool, default=False
        Read ``raw`` in each modality that has one, for the features in its ``var``.
    graph : str, labels or matrix, optional
        A column of ``obs`` that holds known labels, a key of ``obsp``, or what
        `cdmafs.CDMAFS.fit` takes as `graph`.
    covariates : str, list of str or data frame, optional
        Columns of ``obs`` to discount, or what `cdmafs.CDMAFS.fit` takes as `covariates`.
    return_selector : bool, default=False
        Hand back the fitted selector, whose views are named as the modalities are. `explain`,
        plots and checks read the same layer, or ``raw``, of an object that has it.
    **params
        Settings of :class:`cdmafs.CDMAFS`, such as ``objective="neighborhood"`` for a panel, or
        `client`.

    Returns
    -------
    selector : CDMAFS or None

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
    if unknown := sorted(set(params) - {*CDMAFS().get_params(), "client"}):
        raise TypeError(
            f"select_features has no setting {unknown[0]!r}. It takes those of CDMAFS, such as "
            'objective="neighborhood" for a panel.'
        )
    modalities = _modalities(data, n_features_to_select)
    _check_writable(data, modalities, key_added)
    layers = layer if isinstance(layer, Mapping) else dict.fromkeys(modalities, layer)
    if unknown := [name for name in layers if name not in getattr(data, "mod", modalities)]:
        raise ValueError(f"layer names {unknown}, but the modalities are {list(modalities)}.")
    if use_raw and all(adata.raw is None for adata in modalities.values()):
        raise ValueError("use_raw is set, but there is no raw in the data.")
    views = {
        name: read_view(adata, name, layers.get(name), use_raw=use_raw)
        for name, adata in modalities.items()
    }
    own = {"layer": layer, "batch_key": batch_key, "use_raw": use_raw, "modalities": list(views)}
    given = {"client": params.pop("client", None), "graph": graph, "covariates": covariates}
    if batch_key is not None:
        given["batches"] = read_obs(data, modalities, batch_key, "batch_key")
    if _are_keys(graph) and not isinstance(graph, str):  # labels at several levels
        own["graph"], given["graph"] = graph, read_obs(data, modalities, graph, "graph")
    elif isinstance(graph, str):
        own["graph"], given["graph"] = graph, _graph(data, modalities, graph)
    if _are_keys(covariates):
        own["covariates"] = covariates
        given["covariates"] = read_obs(data, modalities, covariates, "covariates")
    selector = CDMAFS(n_features_to_select, **params).fit(views, **given)
    selector._layers = {n: layers.get(n) or use_raw for n in modalities}

    for name, adata in getattr(data, "mod", {}).items():
        if name not in modalities and key_added in adata.var:
            warn(
                f"Modality {name!r} takes no part, so the global mask leaves it out, but its own "
                f"var keeps an earlier {key_added!r}. Give it a count, or use another key_added."
            )
    _write_features(data, modalities, selector, key_added)
    if data.isbacked and data.is_view:
        warn("A slice of a backed object has no uns of its own for the settings.")
    else:
        data.uns[key_added] = {"params": _storable(selector.get_params() | own)}
    return selector if return_selector else None


def _modalities(data: Any, budgets: Any) -> dict[str, Any]:
    """Return the AnnData objects that take part."""
    if is_anndata(data):
        return {"X": data}
    if not is_mudata(data):
        raise TypeError(f"data must be an AnnData or MuData object, not {type(data).__name__}.")
    modalities = members(data)
    if not isinstance(budgets, Mapping):
        return modalities
    if unknown := [name for name in budgets if name not in modalities]:
        raise ValueError(
            f"n_features_to_select names {unknown}, but the modalities are {list(modalities)}."
        )
    return {name: adata for name, adata in modalities.items() if name in budgets}


def _check_writable(data: Any, modalities: Mapping[str, Any], key: str) -> None:
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"key_added must be a name without '/', not {key!r}.")
    if not is_mudata(data):
        return
    if data.is_view:
        raise ValueError(
            "data is a slice of another MuData object, and cannot take the result. Pass "
            "data.copy(), with a file name if it is backed."
        )
    for name, adata in modalities.items():
        positions = _positions_in_modality(data, name) if name in data.varmap else np.array([], int)
        in_order = np.argsort(positions)[np.count_nonzero(positions < 0) :]
        if not data.var_names[in_order].equals(adata.var_names):
            raise ValueError(
                f"The features of {name!r} differ from those in the global var. "
                "Call data.update() first."
            )


def _graph(data: Any, modalities: Mapping[str, Any], key: str) -> Any:
    """Return a column of obs, or else a matrix of obsp in the order of the fit's samples."""
    owners = [one for one in (data, *modalities.values()) if key in one.obsp]
    if not owners or key in data.obs.columns:
        return read_obs(data, modalities, key, "graph")
    first, *others = (adata.obs_names for adata in modalities.values())
    names = first.append(others).unique() if others else first
    places = find_samples(names, owners[0].obs_names, f"obsp[{key!r}]")
    return sparse.csr_array(loaded(owners[0].obsp[key]))[places][:, places]


def _are_keys(given: Any) -> bool:
    is_list = isinstance(given, list | tuple) and all(isinstance(key, str) for key in given)
    return isinstance(given, str) or (is_list and 0 < len(given) == len(set(given)))


def _write_features(data: Any, modalities: Mapping[str, Any], selector: CDMAFS, key: str) -> None:
    masks = {}
    for i, (name, adata) in enumerate(modalities.items()):
        masks[name] = selected_mask(selector, i)
        results = masks[name], selector.scores_[i], selector.ranking_[i]
        for column, values in zip((key, f"{key}_score", f"{key}_rank"), results, strict=True):
            if adata.isbacked and adata.is_view:
                # Assigning through anndata would try to copy the backing file. The slice has a
                # `var` of its own, so pandas can write to it directly.
                pd.DataFrame.__setitem__(adata.var, column, values)
            else:
                adata.var[column] = values
    if is_mudata(data):
        # Feature names may repeat between modalities, so the global mask goes by position.
        overall = np.zeros(data.n_vars, dtype=bool)
        for name, mask in masks.items():
            positions = _positions_in_modality(data, name)
            overall[positions >= 0] |= mask[positions[positions >= 0]]
        data.var[key] = overall


def _positions_in_modality(data: Any, name: str) -> np.ndarray:
    """Return where each global feature is in a modality, or -1 if it belongs to another."""
    return np.asarray(data.varmap[name], dtype=np.int64).ravel() - 1


def _storable(value: Any) -> Any:
    """Return settings in the types that an .h5ad file can hold. None is left out."""
    value = vars(value) if isinstance(value, Assay) else value
    if isinstance(value, Mapping | pd.DataFrame):
        return {str(k).replace("/", "|"): _storable(v) for k, v in value.items() if v is not None}
    if isinstance(value, str | int | float | np.generic):
        return value
    if not isinstance(value, Iterable):
        return repr(value)
    items = [v if isinstance(v, Iterable | None) else _storable(v) for v in value]
    is_nested = any(isinstance(v, Iterable | None) and not isinstance(v, str) for v in items)
    if is_nested or len({np.asarray(item).dtype.kind for item in items}) > 1:
        return _storable(dict(enumerate(items)))
    return np.array(items).tolist()
