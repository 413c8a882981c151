"""All that knows of Dask: a matrix that stays on a cluster, and a batch that runs on one."""
