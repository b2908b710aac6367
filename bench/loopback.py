"""Keeping cloud clients on this machine, in tests and benchmarks."""

import os

#: Nothing listens here, so a client that is given no other endpoint fails at once.
CLOSED_PORT = "http://127.0.0.1:1"
KEY, SECRET, REGION = "dummy-key-id", "dummy-secret-value", "us-east-1"


def confine_cloud_clients():
    """Left alone, they seek credentials at a metadata address and buckets on the internet.

    Workers and other child processes inherit these settings.
    """
    for name in list(os.environ):
        if name.startswith(("AWS_", "FSSPEC_", "PYICEBERG_")):
            del os.environ[name]
    os.environ.update(
        AWS_ENDPOINT_URL=CLOSED_PORT,
        AWS_ACCESS_KEY_ID=KEY,
        AWS_SECRET_ACCESS_KEY=SECRET,
        AWS_REGION=REGION,
        AWS_DEFAULT_REGION=REGION,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
        NO_PROXY="127.0.0.1",
    )
