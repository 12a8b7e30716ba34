"""A small volume of the test's own, which can be filled."""

import errno
import os
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

_AS_ROOT = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]


@contextmanager
def small_volume(megabytes):
    with tempfile.TemporaryDirectory() as folder:
        options = f"size={megabytes}m,mode=700,uid={os.geteuid()}"
        try:
            subprocess.run([*_AS_ROOT, "mount", "-t", "tmpfs", "-o", options, "none", folder], check=True)
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("mounting a tmpfs needs root, or sudo with no password")
        try:
            yield Path(folder)
        finally:
            subprocess.run([*_AS_ROOT, "umount", "--lazy", folder], check=True)


@contextmanager
def full(volume):
    with tempfile.TemporaryFile(dir=volume, buffering=0) as ballast:
        with pytest.raises(OSError, match=os.strerror(errno.ENOSPC)):
            while True:
                ballast.write(bytes(1 << 20))
        yield
