"""A slow network: python3 link.py COUNT ROUND_TRIP_MS

Makes the devices wan1 to wanCOUNT, prints a line, and from then on hands each IPv4 packet to the
device that the last byte of its address names, half a round trip later. So TCP meets the delay as
it would on a real link. Run it in a network namespace of its own.
"""

import contextlib
import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

TUNSETIFF = 0x400454CA
IFF_TUN, IFF_NO_PI = 0x0001, 0x1000
PACKET_BYTES_MAX = 1 << 16
DESTINATION_LAST_BYTE = 19


def make_device(name: str) -> int:
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, TUNSETIFF, struct.pack("16sH22x", name.encode(), IFF_TUN | IFF_NO_PI))
    return device


def carry(devices: dict[int, int], delay_seconds: float) -> None:
    under_way: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(0, under_way[0][0] - time.monotonic()) if under_way else None
        for source in select.select(devices.values(), [], [], wait)[0]:
            with contextlib.suppress(BlockingIOError):
                packet = os.read(source, PACKET_BYTES_MAX)
                if packet[0] >> 4 == 4 and (target := devices.get(packet[DESTINATION_LAST_BYTE])):
                    under_way.append((time.monotonic() + delay_seconds, target, packet))
        while under_way and under_way[0][0] <= time.monotonic():
            _, target, packet = under_way.popleft()
            # A device that is down loses it.
            with contextlib.suppress(OSError):
                os.write(target, packet)


def main() -> None:
    count, round_trip_ms = map(int, sys.argv[1:])
    devices = {number: make_device(f"wan{number}") for number in range(1, count + 1)}
    print("ready", flush=True)
    carry(devices, round_trip_ms / 2000)


if __name__ == "__main__":
    main()
