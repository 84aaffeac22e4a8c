"""Runs a folder of recordings on a Dask cluster, so that a run may be killed and resumed."""
