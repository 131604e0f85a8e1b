"""Which processor a shared library was built for, from its ELF, PE or Mach-O header."""

import struct
import sys
from pathlib import Path

_ELF = {3: "x86", 8: "MIPS", 20: "PowerPC", 21: "PowerPC", 22: "S/390", 40: "ARM", 62: "x86"}
_ELF |= {183: "ARM", 243: "RISC-V"}
_PE = {0x14C: "32-bit x86", 0x1C4: "32-bit ARM", 0x8664: "64-bit x86", 0xAA64: "64-bit ARM"}
_MACH_O = {7: "x86", 12: "ARM", 18: "PowerPC"}


def of_file(path: str) -> list[str]:
    """Names such as "64-bit x86 Linux/Unix": several for a universal binary, none if unknown."""
    try:
        with Path(path).open("rb") as file:
            return _of_header(file.read(4096))
    except (OSError, IndexError, struct.error):
        return []


def of_this_process() -> list[str]:
    found = of_file(sys.executable)
    if len(found) > 1:
        import platform

        family = "ARM" if platform.machine() == "arm64" else "x86"
        return [name for name in found if family in name]
    return found


def _of_header(head: bytes) -> list[str]:
    if head.startswith(b"\x7fELF"):
        (machine,) = struct.unpack_from("<H" if head[5] == 1 else ">H", head, 18)
        return [f"{32 * head[4]}-bit {_ELF.get(machine, f'machine {machine}')} Linux/Unix"]
    if head.startswith(b"MZ"):
        (start,) = struct.unpack_from("<I", head, 0x3C)
        (machine,) = struct.unpack_from("<H", head, start + 4)
        return [f"{_PE.get(machine, f'machine {machine:#x}')} Windows"]
    if head[:4] in (b"\xce\xfa\xed\xfe", b"\xcf\xfa\xed\xfe"):
        return [_mach_o(*struct.unpack_from("<I", head, 4))]
    if head.startswith(b"\xca\xfe\xba\xbe"):
        (count,) = struct.unpack_from(">I", head, 4)
        return [_mach_o(*struct.unpack_from(">I", head, 8 + 20 * n)) for n in range(count)]
    return []


def _mach_o(cpu: int) -> str:
    return f"{64 if cpu >> 24 else 32}-bit {_MACH_O.get(cpu & 0xFF, f'CPU {cpu:#x}')} macOS"
