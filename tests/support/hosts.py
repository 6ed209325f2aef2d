"""Hosts in a ring, as network namespaces on a switch of our own, each behind a firewall."""

import ctypes
import fcntl
import json
import os
import select
import shutil
import struct
import subprocess
import threading
import time
from collections import deque

import pytest

PORT = 29500
_CLONE_NEWNET, _TUNSETIFF, _IFF_TAP_NO_PI = 0x40000000, 0x400454CA, 0x1002


def address(rank):
    return f"10.77.0.{rank + 1}"


def enter(namespace):
    """Moves the calling thread, and the threads that it then starts, into a namespace."""
    with open(f"/run/netns/{namespace}") as handle:
        if ctypes.CDLL(None, use_errno=True).setns(handle.fileno(), _CLONE_NEWNET):
            raise OSError(ctypes.get_errno(), "setns")


class Hosts:
    """No namespace has a route to anywhere else. The switch is in user space, so it can delay without netem."""

    def __init__(self, size, delay=0.0):
        self.size, self.delay = size, delay
        self.names = [f"cdadt{os.getpid()}-{rank}" for rank in range(size)]
        self._taps = []
        self._running = True
        self._switch = threading.Thread(target=self._forward, daemon=True)

    def __enter__(self):
        tools = shutil.which("ip") and shutil.which("nft") and os.path.exists("/dev/net/tun")
        if not tools or subprocess.run(["unshare", "--net", "true"], capture_output=True).returncode:
            pytest.skip("network namespaces need root, /dev/net/tun, iproute2 and nftables")
        try:
            for rank in range(self.size):
                self._add_host(rank)
        except BaseException:
            self.__exit__()
            raise
        self._switch.start()
        return self

    def __exit__(self, *error):
        self._running = False
        if self._switch.is_alive():
            self._switch.join()
        for tap in self._taps:
            os.close(tap)
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], capture_output=True)

    def command(self, rank, *words):
        return ["ip", "netns", "exec", self.names[rank], *map(str, words)]

    def cut(self, rank, other):
        self._nft(rank, f"insert rule ip wall inbound ip saddr {address(other)} drop")
        self._nft(other, f"insert rule ip wall inbound ip saddr {address(rank)} drop")

    def refused_packets(self):
        """How many the firewalls have dropped for coming from neither a neighbor nor the rendezvous."""
        listings = [
            self._run(rank, "nft", "-j", "list", "counter", "ip", "wall", "refused") for rank in range(self.size)
        ]
        return sum(json.loads(listing)["nftables"][-1]["counter"]["packets"] for listing in listings)

    def _run(self, rank, *words, **options):
        return subprocess.run(self.command(rank, *words), check=True, capture_output=True, text=True, **options).stdout

    def _nft(self, rank, rules):
        self._run(rank, "nft", "-f", "-", input=rules + "\n")

    def _add_host(self, rank):
        subprocess.run(["ip", "netns", "add", self.names[rank]], check=True)

        def open_tap():
            enter(self.names[rank])
            self._taps.append(os.open("/dev/net/tun", os.O_RDWR))
            fcntl.ioctl(self._taps[-1], _TUNSETIFF, struct.pack("16sH", b"eth0", _IFF_TAP_NO_PI))

        thread = threading.Thread(target=open_tap)
        thread.start()
        thread.join()
        lines = [
            "link set lo up",
            f"link set eth0 address 02:00:00:00:00:{rank:02x} mtu 30000 up",
            f"address add {address(rank)}/24 dev eth0",
            *(f"neighbor add {address(k)} lladdr 02:00:00:00:00:{k:02x} dev eth0" for k in range(self.size)),
        ]
        self._run(rank, "ip", "-batch", "-", input="\n".join(lines) + "\n")
        neighbors = ", ".join({address((rank + step) % self.size) for step in (-1, 1)})
        rendezvous = f"tcp dport {PORT}" if rank == 0 else f"ip saddr {address(0)} tcp sport {PORT}"
        self._nft(
            rank,
            f"""table ip wall {{
                counter refused {{}}
                chain inbound {{
                    type filter hook input priority 0; policy drop;
                    iif lo accept
                    ip saddr {{ {neighbors} }} accept
                    {rendezvous} accept
                    counter name refused
                }}
            }}""",
        )

    def _forward(self):
        in_flight = deque()
        while self._running:
            pause = max(in_flight[0][0] - time.monotonic(), 0) if in_flight else 0.05
            for tap in select.select(self._taps, [], [], pause)[0]:
                frame = os.read(tap, 65536)
                if frame[0] == 2:  # one of our addresses, whose last byte is the rank
                    in_flight.append((time.monotonic() + self.delay, frame))
            while in_flight and in_flight[0][0] <= time.monotonic():
                frame = in_flight.popleft()[1]
                os.write(self._taps[frame[5]], frame)
