"""Hosts in namespaces of their own, joined by a bridge. It needs root.

Nothing is added to this machine's own network, and no route leads out of theirs. A namespace has
no name, so it goes when its last process does. The hosts share files and process ids.
"""

import contextlib
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path

HEAD = "head"  # the host that has the bridge
INTERFACE = "cluster"  # on every host
_SUBNET = "10.77.0"
_HOLD = 'hostname "$0" && mount --bind "$1" /etc/hosts && ip link set lo up && echo && exec cat'
_ENTER = """#!/bin/sh
# Runs a command on the host that is named first.
read -r pid < "$(dirname "$0")/$1.pid" && shift
exec nsenter --target "$pid" --net --uts --mount --wd="$PWD" "$@"
"""


class Network:
    def __init__(self, folder: Path, nodes: Sequence[str], stack: contextlib.ExitStack) -> None:
        folder.mkdir()
        self.enter = folder / "enter"
        self.enter.write_text(_ENTER)
        self.enter.chmod(0o755)
        addresses = {name: f"{_SUBNET}.{i}" for i, name in enumerate([HEAD, *nodes], 1)}
        lines = [f"{address} {name}\n" for name, address in addresses.items()]
        (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *lines]))
        for name, address in addresses.items():
            pid = stack.enter_context(_host(name, folder / "hosts"))
            (folder / f"{name}.pid").write_text(f"{pid}\n")
            if name == HEAD:
                self._ip(HEAD, f"link add {INTERFACE} type bridge")
                # Else the bridge's address is that of a port, and changes when that one is cut.
                self._ip(HEAD, f"link set {INTERFACE} address 02:00:00:00:00:01")
            else:
                self._ip(HEAD, f"link add {name} type veth peer name {INTERFACE} netns {pid}")
                self._ip(HEAD, f"link set {name} master {INTERFACE} up")
            self._ip(name, f"address add {address}/24 dev {INTERFACE}")
            self._ip(name, f"link set {INTERFACE} up")

    def _ip(self, host: str, words: str) -> None:
        subprocess.run([self.enter, host, "ip", *words.split()], check=True)

    @contextlib.contextmanager
    def cut(self, node: str) -> Iterator[None]:
        """At the bridge, so that the node's packets vanish and it is not told."""
        self._ip(HEAD, f"link set {node} nomaster")
        try:
            yield
        finally:
            self._ip(HEAD, f"link set {node} master {INTERFACE}")


@contextlib.contextmanager
def _host(name: str, hosts: Path) -> Iterator[int]:
    """A process that holds the host's namespaces until its input is closed."""
    command = ["unshare", "--net", "--uts", "--mount", "sh", "-c", _HOLD, name, str(hosts)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout
        if not holder.stdout.readline():
            raise SystemExit("This machine does not let us make namespaces.")
        yield holder.pid
