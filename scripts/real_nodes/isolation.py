"""A network namespace with nothing but loopback.

At start java-tron asks public hosts for its own address, whatever its configuration says, and it
listens on every interface. So it never runs anywhere else.
"""

import fcntl
import os
import shutil
import socket
import struct
import subprocess
import sys

from sandbox.errors import SandboxError

INSIDE = "PAYCYCLE_OWN_NETWORK"
SIOCSIFFLAGS, IFF_UP = 0x8914, 0x1
IFREQ = "16sh22x"


def enter() -> None:
    """Start this program again in a new namespace, unless that has been done."""
    if os.environ.pop(INSIDE, None) == str(os.getpid()):
        require()
        with socket.socket() as control:
            fcntl.ioctl(control, SIOCSIFFLAGS, struct.pack(IFREQ, b"lo", IFF_UP))
        return
    if not (unshare := shutil.which("unshare")):
        raise SandboxError(
            "java-tron runs only in a network namespace, which needs Linux's unshare"
        )
    command = [unshare, "--net", *(["--map-root-user"] if os.geteuid() else [])]
    if (trial := subprocess.run([*command, "true"], capture_output=True, text=True)).returncode:
        raise SandboxError(
            f"java-tron runs only in a network namespace, and none can be made: "
            f"{trial.stderr.strip()}. Allow user namespaces, or run this as root"
        )
    os.execve(unshare, [*command, *sys.orig_argv], os.environ | {INSIDE: str(os.getpid())})


def require() -> None:
    if others := [name for _, name in socket.if_nameindex() if name != "lo"]:
        found = ", ".join(others)
        raise SandboxError(f"java-tron runs only where loopback is the one interface, not {found}")
