"""SCTP on a kernel without it. tests/interop/sctp.py covers a kernel with it."""

import os
import socket
import subprocess
import sys

import pytest

from proxy.daemon.net import sctp
from tests.support.process import PATIENCE, PEERS, Proxy, free_port

# The command, on a kernel that refuses the protocol whatever this one does.
WITHOUT_SCTP = """
import errno, os, socket
from proxy.cli.main import main

def init(self, family=-1, type=-1, proto=-1, fileno=None, real=socket.socket.__init__):
    if proto == 132:
        raise OSError(errno.EPROTONOSUPPORT, os.strerror(errno.EPROTONOSUPPORT))
    real(self, family, type, proto, fileno)

socket.socket.__init__ = init
main()
"""
USES = {
    "listener": '[[listen]]\naddress = "127.0.0.1:{port}"',
    "dialled": '[[server]]\nidentity = "far.example.net"\nconnect = "127.0.0.1:{port}"',
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("command", ["check", "run"])
def test_a_kernel_without_sctp_gets_a_clear_error(tmp_path, command, use):
    table = USES[use].format(port=free_port())
    config = Proxy(tmp_path, f'{PEERS}\n{table}\ntransport = "sctp"\n').config
    arguments = [sys.executable, "-c", WITHOUT_SCTP, command, "--config", config]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 1
    assert "this kernel has no SCTP" in done.stderr and "modprobe sctp" in done.stderr
    assert "Traceback" not in done.stderr


def test_the_verdict_on_this_kernel_is_the_kernels_own():
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, sctp.PROTOCOL).close()
    except OSError as error:
        assert sys.platform != "linux" or os.strerror(error.errno) in sctp.problem()
    else:
        assert sctp.problem() is None or sys.platform != "linux"
