"""Several hosts on one machine: a network namespace for each, joined by one bridge."""

import os
import shutil
import subprocess
import uuid
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str
    #: The namespace that holds the bridge, and this host's port on that.
    switch: str
    port: str

    def command(self, *words):
        return ["ip", "netns", "exec", self.namespace, *words]

    def cut(self):
        """Its packets vanish, and neither end is told."""
        ip("-n", self.switch, "link", "set", self.port, "nomaster")

    def connect(self):
        ip("-n", self.switch, "link", "set", self.port, "master", "br0", "up")


@contextmanager
def network(*names):
    """Yield a host for each name. The machine's own network is not touched, and none of them can reach it."""
    assert os.geteuid() == 0, "Network namespaces need root."
    assert shutil.which("ip"), "Install iproute2."
    prefix = f"radiowl-{uuid.uuid4().hex[:8]}"
    with ExitStack() as undo:

        def namespace(name):
            ip("netns", "add", own := f"{prefix}-{name}")
            undo.callback(ip, "netns", "delete", own)
            return own

        switch, hosts = namespace("switch"), []
        ip("-n", switch, "link", "add", "br0", "up", "type", "bridge")
        for number, name in enumerate(names, 1):
            host = Host(namespace(name), f"10.77.0.{number}", switch, f"port{number}")
            ip(
                "-n",
                switch,
                "link",
                "add",
                host.port,
                "type",
                "veth",
                "peer",
                "eth0",
                "netns",
                host.namespace,
            )
            ip("-n", host.namespace, "address", "add", f"{host.address}/24", "dev", "eth0")
            for device in ("lo", "eth0"):
                ip("-n", host.namespace, "link", "set", device, "up")
            host.connect()
            hosts.append(host)
        yield hosts
