"""How and where the compiled kernels run: data layout, tasks, threads, Dask and memory limits.

A function that takes `workers` may send its work to a cluster. One that takes `n_threads` always
runs in this process. No function has a default for either.
"""
