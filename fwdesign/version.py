import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.1.0"


@cache
def source_digest() -> str:
    """Tells apart two installs from git that carry the same version number."""
    root = Path(__file__).parent
    sources = sorted(root.rglob("*.py"), key=lambda path: path.relative_to(root).parts)
    content = b"".join(path.read_bytes() for path in sources).replace(b"\r\n", b"\n")
    return hashlib.sha256(content).hexdigest()[:8]
