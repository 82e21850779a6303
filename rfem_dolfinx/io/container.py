"""The file format: a JSON header and raw arrays, under one checksum. Nothing in it is code.

Every version of the format starts with `_MAGIC`, the version and the file's length, and ends with
the SHA-256 of all that comes before. So a damaged file is never mistaken for a newer one.
"""

import hashlib
import json
import math
import mmap
import os
import secrets
import shutil
import struct
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = 3
_MAGIC = b"RFEM-DOLFINX"
_PREFIX = struct.Struct("<12sIQQ")  # magic, format, length of the file, length of the header
_ALIGNMENT = 64
_DIGEST = 32

Archive = tuple[dict[str, Any], dict[str, np.ndarray]]


def write(path: str | os.PathLike[str], archive: Archive) -> None:
    """Write an archive. The file appears whole, or an earlier one stays as it was."""
    facts, arrays = archive
    layout, chunks, offset = {}, list[bytes | memoryview](), 0
    for name, array in arrays.items():
        data = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("<"))
        layout[name] = {"dtype": data.dtype.str, "shape": array.shape, "offset": offset}
        chunks += [data.reshape(-1).view(np.uint8).data, bytes(-data.nbytes % _ALIGNMENT)]
        offset += data.nbytes + len(chunks[-1])
    header = json.dumps({"facts": facts, "arrays": layout}).encode()
    header += b" " * (-(_PREFIX.size + len(header)) % _ALIGNMENT)
    length = _PREFIX.size + len(header) + offset + _DIGEST
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise OSError(f"cannot save to {path}: it exists, and is not an ordinary file")
    draft, checksum = target.with_name(f".rfem-{secrets.token_hex(8)}.part"), hashlib.sha256()
    try:
        with draft.open("xb") as file:
            for chunk in (_PREFIX.pack(_MAGIC, FORMAT, length, len(header)), header, *chunks):
                checksum.update(chunk)
                file.write(chunk)
            file.write(checksum.digest())
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> Archive:
    """Check a file and return its archive, whose arrays are read-only views of the file."""
    with Path(path).expanduser().open("rb") as file:
        start, size = file.read(_PREFIX.size), os.fstat(file.fileno()).st_size
        if not _MAGIC.startswith(start[: len(_MAGIC)]):
            raise ValueError(f"{path} is not a saved rfem_dolfinx problem, or its start is altered")
        if size < _PREFIX.size + _DIGEST:
            raise ValueError(f"{path} is truncated: it has only {size} bytes")
        content = memoryview(mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))
    _, version, length, header_length = _PREFIX.unpack(start)
    if size < length:
        raise ValueError(f"{path} is truncated or altered: it has {size} of its {length} bytes")
    if hashlib.sha256(content[:-_DIGEST]).digest() != content[-_DIGEST:]:
        raise ValueError(f"{path} is corrupt or has been altered: its checksum does not match")
    if version > FORMAT:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release's {FORMAT}: "
            "upgrade rfem-dolfinx"
        )
    body = _PREFIX.size + header_length
    header = json.loads(bytes(content[_PREFIX.size : body]))
    arrays = {
        name: np.frombuffer(
            content, entry["dtype"], math.prod(entry["shape"]), body + entry["offset"]
        ).reshape(entry["shape"])
        for name, entry in header["arrays"].items()
    }
    return header["facts"] | {"format": version}, arrays
