"""How and where the compiled kernels run: data layout, tasks, passes over rows, threads and Dask.

A function that takes `workers` may send its work to a cluster. One that takes `n_threads` runs in
this process, except for a visit to a lazy view, which runs where that view's scheduler says.
"""
