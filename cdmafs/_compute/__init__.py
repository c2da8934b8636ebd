"""How and where the compiled kernels run: data layout, tasks, passes over rows, threads and Dask.

A function that takes `workers` may send its work to a cluster. One that takes `n_threads` runs in
this process, except for its passes over a lazy view, which run where that view's scheduler says.
"""
