"""A real S3 server on loopback."""

import contextlib

import boto3

from tests import commands
from tests.commands import Process, wait_for


@contextlib.contextmanager
def s3_bucket(folder):
    """Yield a client, the URI of a bucket, and the environment that opens it."""
    port = commands.free_port()
    keys = {"AWS_ACCESS_KEY_ID": "test", "AWS_SECRET_ACCESS_KEY": "test", "AWS_REGION": "us-east-1"}
    with Process(folder, "moto.server", "-H", "127.0.0.1", "-p", port) as server:
        wait_for(lambda: commands.is_listening(port), "the S3 server", unless_ended=server)
        s3 = boto3.client(
            "s3", "us-east-1", endpoint_url=f"http://127.0.0.1:{port}",
            aws_access_key_id="test", aws_secret_access_key="test",
        )  # fmt: skip
        s3.create_bucket(Bucket="runs")
        uri = f"s3://runs/relight?scheme=http&endpoint_override=127.0.0.1:{port}&region=us-east-1"
        yield s3, uri, keys
