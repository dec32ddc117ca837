"""An S3 server on loopback that can go down, and that words a refused creation as MinIO does."""

import logging
import os
import re
import threading
from contextlib import contextmanager

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.serving import make_server
from werkzeug.wrappers import Request, Response


class Server:
    def __init__(self):
        self.is_down, self._moto = False, DomainDispatcherApplication(create_backend_app)
        self._one_at_a_time = threading.Lock()  # moto checks a condition, and then writes

    def __call__(self, environ, start_response):
        if self.is_down:
            environ["werkzeug.socket"].shutdown(2)
            return Response(status=500)(environ, start_response)
        with self._one_at_a_time:
            response = Response.from_app(self._moto, Request(environ).environ, buffered=True)
        if response.status_code == 412:
            response.set_data(re.sub(rb"<Condition>.*</Condition>", b"", response.get_data()))
        return response(environ, start_response)


@contextmanager
def running(monkeypatch, bucket):
    import s3fs

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, server := Server(), threaded=True)
    settings = {
        "ENDPOINT_URL": f"http://127.0.0.1:{http.port}",
        "ACCESS_KEY_ID": "test",
        "SECRET_ACCESS_KEY": "test",
        "DEFAULT_REGION": "us-east-1",
        "EC2_METADATA_DISABLED": "true",
        "MAX_ATTEMPTS": "1",
    }
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    s3fs.S3FileSystem.clear_instance_cache()  # An earlier one has another port.
    threading.Thread(target=http.serve_forever, daemon=True).start()
    try:
        boto3.Session().client("s3", endpoint_url=os.environ["AWS_ENDPOINT_URL"]).create_bucket(Bucket=bucket)
        yield server
    finally:
        http.shutdown()
