"""A TUN network device, which only Linux offers in this form."""

import os
import socket
import struct
import sys

_TUNSETIFF, _TUN_NO_INFO = 0x400454CA, 0x1001
_SET_FLAGS, _SET_ADDRESS, _SET_PEER, _SET_MTU = 0x8914, 0x8916, 0x8918, 0x8922
_UP = 0x1


def open_tun(local: str, peer: str, mtu: int) -> int:
    """The descriptor of a point-to-point device, which vanishes when that closes, even if the process is killed."""
    if sys.platform == "linux":
        import fcntl

        descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        try:
            name = fcntl.ioctl(descriptor, _TUNSETIFF, struct.pack("16sH22x", b"stillwire%d", _TUN_NO_INFO))[:16]
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
                for request, address in ((_SET_ADDRESS, local), (_SET_PEER, peer)):
                    packed = struct.pack("16sH2x4s16x", name, socket.AF_INET, socket.inet_aton(address))
                    fcntl.ioctl(control, request, packed)
                fcntl.ioctl(control, _SET_MTU, struct.pack("16si20x", name, mtu))
                fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", name, _UP))
        except OSError:
            os.close(descriptor)
            raise
        return descriptor
    raise OSError("this system has none")
