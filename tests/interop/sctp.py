"""Runs sctp_guest.py in a Debian kernel under QEMU, for machines whose own kernel has no SCTP.

    python -m tests.interop.sctp [PYTEST ARGUMENTS]

The guest is emulated in software, has no network device, and sees this machine's files read-only.
The kernel package is fetched into build/sctp and unpacked there. It is not installed.
"""

import lzma
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
BUILD = ROOT / "build" / "sctp"
TIME_LIMIT = 1200
PACKAGES = {
    "qemu-system-x86_64": "qemu-system-x86",
    "busybox": "busybox-static",
    "cpio": "cpio",
    "freeDiameterd": "freediameterd and freediameter-extensions",
    "apt-get": "apt",
}
MODULES = ("virtio_pci", "9pnet_virtio", "9p", "crc32c_generic", "sctp", "dummy")
VERDICT = "pytest exit status:"

# An Ethernet's MTU makes SCTP cut a large message into chunks.
INIT = """\
#!/busybox sh
/busybox mkdir /bin /host
/busybox --install -s /bin
for module in {modules}; do insmod /$module.ko; done
ip link set lo mtu 1500 up
mount -t 9p -o ro,trans=virtio,version=9p2000.L,cache=loose,msize=512000 host /host
mount -t proc proc /host/proc
mount -t devtmpfs dev /host/dev
mount -t tmpfs run /host/run
uname -sr
chroot /host /bin/sh -c {command}
echo "{verdict} $?"
poweroff -f
"""


def unpacked_kernel():
    kernel = BUILD / "kernel"
    if not kernel.exists():
        BUILD.mkdir(parents=True, exist_ok=True)
        depends = subprocess.check_output(["apt-cache", "depends", "linux-image-amd64"], text=True)
        package = re.search(r"Depends: (linux-image-\S+)", depends)[1]
        with tempfile.TemporaryDirectory(dir=BUILD) as work:
            subprocess.run(["apt-get", "download", package], cwd=work, check=True, timeout=600)
            [archive] = Path(work).glob("*.deb")
            subprocess.run(["dpkg-deb", "--extract", archive, "kernel"], cwd=work, check=True)
            (Path(work) / "kernel").rename(kernel)
    return kernel


def modules_of(kernel):
    """Each module's name and code, after those that it needs. One with no file is built in."""
    files = {path.name.split(".")[0].replace("-", "_"): path for path in kernel.rglob("*.ko*")}
    ordered = {}

    def add(name):
        if name in files and name not in ordered:
            code = files[name].read_bytes()
            code = lzma.decompress(code) if files[name].suffix == ".xz" else code
            for needed in re.search(rb"\0depends=([^\0]*)", code)[1].decode().split(","):
                add(needed.replace("-", "_"))
            ordered[name] = code

    for name in MODULES:
        add(name)
    return ordered


def initramfs(folder, modules, arguments):
    pytest = [sys.executable, "-B", "-m", "pytest", "-v", "--color=no", "--tb=short"]
    pytest += ["-p", "no:cacheprovider", "tests/interop/sctp_guest.py", *arguments]
    # Plugins are slow to load when emulated, and these tests need none.
    env = "PATH=/usr/bin:/bin TMPDIR=/run PYTEST_DISABLE_PLUGIN_AUTOLOAD=1"
    pytest += ["-W", "ignore::pytest.PytestConfigWarning", "--noconftest"]
    command = shlex.quote(f"cd {shlex.quote(str(ROOT))} && {env} {shlex.join(pytest)}")
    (folder / "init").write_text(
        INIT.format(modules=" ".join(modules), command=command, verdict=VERDICT)
    )
    (folder / "init").chmod(0o755)
    shutil.copy(shutil.which("busybox"), folder / "busybox")
    for name, code in modules.items():
        (folder / f"{name}.ko").write_bytes(code)
    names = "\n".join(path.name for path in folder.iterdir()).encode()
    archive = folder / "initramfs"
    archive.write_bytes(
        subprocess.check_output(["cpio", "--quiet", "-o", "-H", "newc"], input=names, cwd=folder)
    )
    return archive


def boot(image, archive):
    """Shows the console, and returns whether the tests passed."""
    share = "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"
    command = ["nice", "qemu-system-x86_64", "-accel", "tcg", "-m", "1536", "-no-reboot"]
    command += ["-nodefaults", "-nic", "none", "-display", "none", "-serial", "stdio"]
    command += ["-kernel", image, "-initrd", archive, "-virtfs", share]
    command += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off no_timer_check"]
    passed = False
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as qemu:
        limit = threading.Timer(TIME_LIMIT, qemu.kill)
        limit.start()
        try:
            for raw in qemu.stdout:
                line = raw.decode(errors="replace").rstrip()
                print(line, flush=True)
                passed = passed or line == f"{VERDICT} 0"
        finally:
            limit.cancel()
            qemu.kill()
    return passed


def main():
    if missing := [package for name, package in PACKAGES.items() if not shutil.which(name)]:
        sys.exit(f"needs the system packages {', '.join(missing)}")
    try:
        kernel = unpacked_kernel()
    except subprocess.SubprocessError as error:
        sys.exit(f"cannot fetch Debian's kernel (try apt-get update): {error}")
    with tempfile.TemporaryDirectory() as folder:
        archive = initramfs(Path(folder), modules_of(kernel), sys.argv[1:])
        if not boot(next(kernel.rglob("vmlinuz-*")), archive):
            sys.exit(f"the SCTP tests failed, or were stopped after {TIME_LIMIT} s")


if __name__ == "__main__":
    main()
