"""Running calls elsewhere: in local processes, on an executor or on Dask."""
