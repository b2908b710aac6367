"""Starting worker processes."""

import sys

import pytest

from tests.conftest import python

STARTING_WORKERS = """
import os, signal
from fwdesign.cluster import connect
signal.signal(signal.SIGINT, signal.default_int_handler)
with connect.local_cluster(1, 1) as client:
    (worker,) = client.run(os.getpid).values()
    os.kill(worker, signal.SIGINT)
    assert client.submit(os.getpid).result(60) == worker
start = connect.LocalCluster
connect.LocalCluster = lambda **options: os.kill(os.getpid(), signal.SIGINT) or start(**options)
try:
    with connect.local_cluster(1, 1):
        print("lost")
except KeyboardInterrupt:
    print("heard")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_spares_the_workers_and_is_heard_while_they_start():
    assert python(STARTING_WORKERS).stdout == "heard\n"
