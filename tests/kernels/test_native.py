"""The loader of C kernels, and its cache."""

import pytest

from rfem_dolfinx.kernels.native import CompilerError, compiled

SOURCE = "int scaled(int x) { return FACTOR * x; }"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "rfem_dolfinx"


def scaled(factor):
    return compiled("scaled", SOURCE, [f"-DFACTOR={factor}"]).scaled(7)


def test_each_variant_is_compiled_once(cache, monkeypatch):
    assert (scaled(2), scaled(3)) == (14, 21)
    monkeypatch.setenv("PATH", "")
    assert (scaled(2), scaled(3)) == (14, 21)
    assert len(list(cache.iterdir())) == 2


def test_a_damaged_entry_is_replaced(cache):
    scaled(2)
    (path,) = cache.iterdir()
    content = path.read_bytes()
    path.unlink()
    path.write_bytes(content[:1000])
    assert scaled(2) == 14
    assert content in [each.read_bytes() for each in cache.iterdir()]


def test_a_cache_that_cannot_be_written_costs_only_a_compilation(cache):
    cache.write_text("not a folder")
    assert scaled(2) == 14


def test_a_missing_compiler_is_named(monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    with pytest.raises(CompilerError, match="'no-such-compiler' was not found"):
        scaled(2)


def test_the_compiler_says_why_it_refuses(cache):
    with pytest.raises(CompilerError, match="FACTOR"):
        compiled("scaled", SOURCE)
    assert not cache.exists()
