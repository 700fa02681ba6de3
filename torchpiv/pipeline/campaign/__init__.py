"""Many frames as tasks: in process or on Dask, into a folder that can be resumed."""
