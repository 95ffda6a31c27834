"""Compile a unit's source: by Zig for Linux, macOS and Windows, or else by the system's compiler."""

import os
import shlex
import shutil
import struct
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

from ...core.errors import warn

SOURCE = "state_space.c"
_FLAGS = ["-std=c99", "-O2", "-shared", "-fvisibility=hidden"]
#: The platforms of FMI 2.0 with their suffixes, by Python's name for them.
_PLATFORMS = {"linux": ("linux", ".so"), "darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
#: Zig's flags for each library. The source needs no C runtime, which for Windows takes minutes to build.
_ZIG_TARGETS = {
    "linux": [["-target", "x86_64-linux-gnu", "-s"]],
    "darwin": [["-target", "x86_64-macos.11.0", "-s"], ["-target", "aarch64-macos.11.0", "-s"]],
    "win32": [["-target", "x86_64-windows-gnu", "-s", "-nostdlib", "-ffreestanding", "-DBARE_DLL"]],
}
#: The slices of a universal macOS library begin at multiples of two to this power.
_PAGE_BITS = 14


class _NotCompiled(Exception):
    """A compiler has failed. The message is its last word."""


def _compile(command: list[str], folder: Path, suffix: str) -> bytes:
    library = folder / f"unit{suffix}"
    library.unlink(missing_ok=True)
    try:
        subprocess.run([*command, SOURCE, "-o", library.name], cwd=folder, capture_output=True, check=True)
        return library.read_bytes()
    except subprocess.CalledProcessError as error:
        lines = (error.stderr or error.stdout).decode(errors="replace").strip().splitlines()
        raise _NotCompiled(lines[-1] if lines else f"exit code {error.returncode}") from None
    except OSError as error:
        raise _NotCompiled(str(error)) from None


def _universal(slices: list[bytes]) -> bytes:
    """Join Mach-O libraries for several processors, as Apple's lipo does."""
    page = 2**_PAGE_BITS
    table = struct.pack(">II", 0xCAFEBABE, len(slices))
    body = b""
    for library in slices:
        body += bytes(-len(body) % page)
        processor, variant = struct.unpack_from("<II", library, 4)
        table += struct.pack(">5I", processor, variant, page + len(body), len(library), _PAGE_BITS)
        body += library
    return table.ljust(page, b"\0") + body


def _system_compiler() -> list[str] | None:
    if os.environ.get("CC"):
        return shlex.split(os.environ["CC"], posix=os.name != "nt")
    return next(([found] for found in map(shutil.which, ("cc", "gcc", "clang")) if found), None)


def _commands() -> dict[str, list[list[str]]]:
    """For each platform that can be served, the command for each processor."""
    if find_spec("ziglang") is not None:
        zig = [sys.executable, "-m", "ziglang", "cc", *_FLAGS]
        commands = {platform: [zig + flags for flags in each] for platform, each in _ZIG_TARGETS.items()}
        if sys.platform == "linux" and os.uname().machine != "x86_64":
            # FMI 2.0 has one folder for 64-bit Linux, whatever the processor. This machine's comes first.
            commands["linux"] = [[*zig, "-s"]]
        return commands
    compiler = _system_compiler()
    if compiler is None or sys.platform not in _PLATFORMS:
        return {}
    return {sys.platform: [[*compiler, *_FLAGS, "-fPIC"]]}


def libraries(folder: Path, identifier: str, label: str) -> dict[str, bytes]:
    """Compile the source in `folder`. Return the libraries by their places under binaries/ in the unit."""
    commands = _commands()
    if not commands:
        warn(
            f"{label} holds only source code, since no C compiler was found. Simulators that compile units "
            'can use it. For binaries, pip install "lowrank-riccati[fmu]", and save it again.',
            UserWarning,
        )
    built = {}
    for platform, each in commands.items():
        name, suffix = _PLATFORMS[platform]
        try:
            slices = [_compile(command, folder, suffix) for command in each]
        except _NotCompiled as error:
            warn(
                f"{label} holds source code but no binary for {name}64: compiling failed ({error}).",
                UserWarning,
            )
        else:
            built[f"{name}64/{identifier}{suffix}"] = _universal(slices) if len(slices) > 1 else slices[0]
    return built
