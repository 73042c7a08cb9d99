"""Listens to a network namespace of a test's own.

    python3 -B wiretap.py SECRET LAST

Prints an empty line once it listens. When a packet holds LAST, which shows that plain text can be
heard, it prints how many bytes came in and how many packets held SECRET.
"""

import json
import signal
import socket
import sys

from harness import MIB, WAIT_SECONDS_MAX

ETH_P_ALL, SO_RCVBUFFORCE = 3, 33


def main():
    secret, last = map(str.encode, sys.argv[1:])
    signal.alarm(2 * WAIT_SECONDS_MAX)
    tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
    # Room for all of it, so that nothing is missed on a busy machine.
    tap.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 128 * MIB)
    print(flush=True)
    heard, packet = {"bytes": 0, "secrets": 0}, b""
    while last not in packet:
        packet, (_, _, direction, *_) = tap.recvfrom(128 << 10)
        if direction != socket.PACKET_OUTGOING:
            heard["bytes"] += len(packet)
            heard["secrets"] += secret in packet
    print(json.dumps(heard))


if __name__ == "__main__":
    main()
