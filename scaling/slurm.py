"""Workers as SLURM jobs, through dask-jobqueue: `python -m scaling.slurm LAKE --interface ib0`.

The lake and this Python environment must be on a file system that the nodes share.
"""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import fwdesign as fw

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lake")
    parser.add_argument("--interface", required=True, help="the network that the nodes share")
    parser.add_argument("--queue")
    parser.add_argument("--jobs", type=int, default=10)
    parser.add_argument("--dry-run", action="store_true", help="print the job script and stop")
    given = parser.parse_args()
    with SLURMCluster(
        queue=given.queue,
        cores=8,
        processes=4,
        memory="16GB",
        walltime="01:00:00",
        interface=given.interface,
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        if given.dry_run:
            parser.exit(message=cluster.job_script())
        cluster.scale(jobs=given.jobs)
        with Client(cluster) as client:
            client.wait_for_workers(1)  # The queue may be slower than fwdesign is patient.
            design = fw.solve(given.lake, "D", client=client, checkpoint="run.ckpt", progress=True)
    design.save("design.parquet")
