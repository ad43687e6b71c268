"""Real mounts, in a namespace of their own, which a node sees as it does under its systemd unit."""

import contextlib
import os
import subprocess
from pathlib import Path

from sitl.processes import Process
from tests.support.http import until


class Bay:
    """One mount point. The node's own namespace only follows this one, and its system is read-only."""

    def __init__(self, folder, stack):
        self._folder, self._stack, self.point = folder, stack, folder / "media/usb"
        self.point.mkdir(parents=True)
        command = ["unshare", "--mount", "sh", "-c", "mount --make-rshared / && echo && exec cat"]
        holder = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert holder.stdout.readline()
        self.inside = "nsenter", f"--target={holder.pid}", "--mount", f"--wd={Path.cwd()}"
        self.seen = Path(f"/proc/{holder.pid}/root{self.point}")
        confine = f'mount --bind {folder}/node0 {folder}/node0 && mount -o remount,bind,ro / && exec "$@"'
        self.as_the_unit = *self.inside, "unshare", "--mount", "--propagation=slave", "sh", "-c", confine, "sh"

    def run(self, *command):
        return subprocess.run([*self.inside, *map(str, command)], capture_output=True).returncode == 0

    def drive(self, name, maker):
        """A loop device with an empty file system."""
        with (image := self._folder / name).open("wb") as file:
            file.truncate(64 << 20)
        subprocess.run([maker, image], check=True, capture_output=True)
        device = subprocess.check_output(["losetup", "--find", "--show", image], text=True).strip()
        self._stack.callback(os.close, os.open(device, os.O_RDONLY))
        subprocess.run(["losetup", "--detach", device], check=True)  # it goes with its last user, even if we are killed
        return device

    def mount_exfat(self, device):
        """Gives the driver, which is a process."""
        command = [*self.inside, "sh", "-c", 'exec mount.exfat-fuse -d "$@" >/dev/null 2>&1', "sh", device, self.point]
        driver = Process("exfat", command, self._folder / "exfat.log")
        self._stack.callback(driver.kill)
        until(lambda: self.run("mountpoint", self.point))
        return driver

    def unmount(self):
        until(lambda: self.run("umount", self.point), every=0.2)


@contextlib.contextmanager
def bay_in(folder):
    with contextlib.ExitStack() as stack:
        yield Bay(folder, stack)
