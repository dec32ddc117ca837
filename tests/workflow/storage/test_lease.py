"""One run at a time."""

import json
import os
import socket

import pytest

from radiowl.errors import InputError
from radiowl.workflow.storage import lease
from radiowl.workflow.storage.store import Store


def test_a_store_in_use_is_refused(command, suite, store):
    with lease.Lease(Store(store), print):
        status, output = command("run", suite, "-o", store)
        assert (status, f"in use by process {os.getpid()}" in output) == (2, True)
        assert "running as process" in command("status", store)[1]


def test_a_lease_from_another_host_blocks_only_while_it_is_renewed(store, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.05)
    monkeypatch.setattr(lease, "EXPIRY_SECONDS", 1.5)
    with monkeypatch.context() as patch:
        patch.setattr(socket, "gethostname", lambda: "elsewhere")
        remote = lease.Lease(Store(store), print)
    with remote:
        left_behind = lease.read_lease(Store(store))
        with pytest.raises(InputError, match="on elsewhere"), lease.Lease(Store(store), print):
            pass
    store.with_suffix(".zarr.lock").write_text(json.dumps(left_behind))
    with lease.Lease(Store(store), print) as mine:
        assert lease.read_lease(Store(store))["token"] == mine.token
    assert lease.read_lease(Store(store)) is None
