"""Bouncy Castle, in one JVM for each test process. java/Host.java says how to add a command."""

import atexit
import base64
import functools
import os
import subprocess
import tempfile
import threading
from pathlib import Path

import pytest

from tests.support.system import installed_file, program

SOURCES = Path(__file__).parent / "java"

_lock = threading.Lock()


class Refused(Exception):
    """The command threw an exception."""


def run(command, *arguments):
    """The text that java/COMMAND.java returns for these arguments, each bytes or a string."""
    encoded = [a.encode() if isinstance(a, str) else a for a in arguments]
    with _lock:
        jvm = _jvm()
        jvm.stdin.write(b" ".join([command.encode(), *map(base64.b64encode, encoded)]) + b"\n")
        jvm.stdin.flush()
        outcome, _, answer = jvm.stdout.readline().partition(b" ")
    text = base64.b64decode(answer).decode()
    if outcome == b"refused":
        raise Refused(text)
    if outcome != b"done":
        pytest.fail(f"Bouncy Castle could not run {command}: {text or 'the JVM ended'}")
    return text


@functools.cache
def _jvm():
    program("javac", "default-jdk-headless")
    jars = [
        str(installed_file(f"share/java/{name}.jar", f"lib{name}-java"))
        for name in ("bcprov", "bcpkix", "bcutil")
    ]
    classes = tempfile.TemporaryDirectory(prefix="hsmsign-java-")
    quick_start = ["-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-XX:-UsePerfData"]
    java = [program("java", "default-jdk-headless"), *quick_start, "-cp", os.pathsep.join(jars)]
    jvm = subprocess.Popen(
        [*java, SOURCES / "Host.java", SOURCES, classes.name],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    atexit.register(classes.cleanup)
    atexit.register(jvm.communicate)
    atexit.register(jvm.kill)
    return jvm
