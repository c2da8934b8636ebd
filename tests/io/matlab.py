"""Write MATLAB files for the tests: a list is a cell and a dict is a struct."""

import itertools

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp


def save_v5(path, variables):
    def convert(value):
        if isinstance(value, dict):
            return {key: convert(item) for key, item in value.items()}
        if isinstance(value, list):
            return np.fromiter(map(convert, value), dtype=object, count=len(value))
        return value

    scipy.io.savemat(path, convert(variables))


def save_v73(path, variables):
    h5py = pytest.importorskip("h5py")
    serial = itertools.count()

    def write(parent, name, value):
        kind = "double"
        if isinstance(value, dict):
            node, kind = parent.create_group(name), "struct"
            fields = np.fromiter((np.array(list(key), "S1") for key in value), dtype=object)
            node.attrs.create("MATLAB_fields", fields, dtype=h5py.vlen_dtype("S1"))
            for key, item in value.items():
                write(node, key, item)
        elif isinstance(value, list):
            store = parent.file.require_group("#refs#")
            references = [[write(store, str(next(serial)), item).ref] for item in value]
            node, kind = parent.create_dataset(name, data=references, dtype=h5py.ref_dtype), "cell"
        elif sp.issparse(value):
            node, matrix = parent.create_group(name), sp.csc_array(value)
            node.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
            node["data"] = matrix.data
            node["ir"], node["jc"] = matrix.indices.astype("u8"), matrix.indptr.astype("u8")
        elif isinstance(value, str):
            codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
            node, kind = parent.create_dataset(name, data=codes[:, None]), "char"
        else:
            node = parent.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            write(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
