"""Telling processors apart."""

import hashlib
import platform
import re
from pathlib import Path


def processor() -> str:
    """A short name that differs between processors whose machine code, or last digits, may differ."""
    try:
        features = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[0]
    except (OSError, IndexError):
        features = platform.processor()
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:8]}"
