"""Worker processes on one machine: `python -m scaling.local_cluster [LAKE]`."""

import sys

import dask.array as da
from distributed import Client, LocalCluster

import fwdesign as fw

if __name__ == "__main__":  # Workers import this file, so the guard is needed.
    candidates = sys.argv[1:] or da.random.default_rng(0).normal(
        size=(10**7, 10), chunks=(10**6, 10)
    )
    # The dashboard would listen on every interface, whatever the host.
    addresses = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **addresses) as cluster, Client(cluster):
        print(fw.solve(candidates, "D", progress=True))
