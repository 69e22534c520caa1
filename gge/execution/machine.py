"""The processor: how many cores it has, and how to tell it from others."""

import functools
import hashlib
import os
import platform
import re
from pathlib import Path


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def processor() -> str:
    """A short name that differs between processors whose machine code, or last digits, may differ."""
    try:
        features = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[0]
    except (OSError, IndexError):
        features = platform.processor()
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
