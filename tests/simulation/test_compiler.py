"""Finding a compiler, building for other systems, and the cache of compiled models."""

import os
import shutil
import subprocess
import sys
import time

import lief
import numpy as np
import pytest
from problems import has_compiler, lag

import robustdc as rdc
from robustdc.simulation.integrators import cache, compiler
from robustdc.simulation.integrators.compiled import sources_of
from robustdc.simulation.integrators.compiler import Source
from robustdc.simulation.loop import ClosedLoop

pytestmark = pytest.mark.skipif(not has_compiler() or os.name != "posix", reason="needs a C compiler and a shell")
KEY = cache.digest(b"key")


def returning(number):
    return (Source("f.c", f'__attribute__((visibility("default"))) int f(void) {{ return {number}; }}', 0),)


def loaded(number):
    """Load as a new process would."""
    compiler._library.cache_clear()
    return compiler.load(returning(number)).f()


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("ROBUSTDC_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def calls(tmp_path, monkeypatch):
    """A compiler in a folder with a space and a backslash in its name. Returns how often it has run."""
    script, log = tmp_path / "Program Files\\bin" / "cc", tmp_path / "log"
    script.parent.mkdir()
    script.write_text(f'#!/bin/sh\necho >> "{log}"\nexec {" ".join(compiler.compilers()[0])} "$@"\n')
    script.chmod(0o700)
    log.touch()
    monkeypatch.setenv("CC", f'"{script}" -w')
    return lambda: len(log.read_text())


def test_a_model_is_compiled_once_for_each_source_compiler_and_processor(home, calls, monkeypatch):
    assert loaded(1) == 1
    once = calls()
    assert (loaded(1), calls()) == (1, once) and once > 0
    assert (loaded(2), calls()) == (2, 2 * once)
    monkeypatch.setenv("CC", os.environ["CC"] + " -DOTHER")
    assert (loaded(2), calls()) == (2, 3 * once)
    monkeypatch.setattr(compiler, "_processor", lambda: "another")
    assert (loaded(2), calls()) == (2, 4 * once)
    assert not any(path.stat().st_mode & 0o077 for path in (home, *home.iterdir()))


def test_a_damaged_file_is_built_again(home):
    loaded(3)
    (path,) = home.iterdir()
    content = path.read_bytes()
    path.unlink()  # it is mapped into this process
    path.write_bytes(content[:3000])
    assert cache.find(path.name.split("-")[1]) is None
    assert loaded(3) == 3 and [x.stat().st_size for x in home.iterdir()] == [len(content)]


@pytest.mark.parametrize("kind", ["off", "cannot be made", "open to others"])
def test_without_a_usable_cache_the_model_still_compiles(home, calls, monkeypatch, kind):
    if kind == "off":
        monkeypatch.setenv("ROBUSTDC_CACHE", "off")
    elif kind == "cannot be made":
        home.write_text("a file in the way")
    else:
        loaded(4)
        home.chmod(0o777)
    before = calls()
    assert loaded(4) == 4 and calls() > before
    assert cache.keep(KEY, b"content") is None


def test_the_longest_unused_go_first_and_other_files_stay(home, monkeypatch):
    monkeypatch.setattr(cache, "SIZE_LIMIT", 350)
    keys = [cache.digest(bytes([index])) for index in range(4)]
    for age, key in zip((30, 20, 10), keys, strict=False):
        os.utime(cache.keep(key, bytes(100)), (0, time.time() - age))
    (home / "notes.txt").write_text("mine")
    (killed := home / f"model-{KEY}-{KEY}.part").touch()
    os.utime(killed, (0, 0))
    assert cache.find(keys[0])
    cache.keep(keys[3], bytes(100))
    assert [bool(cache.find(key)) for key in keys] == [True, False, True, True]
    assert not killed.exists()
    cache.clear()
    assert [path.name for path in home.iterdir()] == ["notes.txt"]


def test_processes_that_write_clear_and_are_killed_never_leave_half_a_file(home):
    code = f"""
from robustdc.simulation.integrators import cache
print(flush=True)
for turn in range(10**6):
    cache.keep("{KEY}", bytes([turn % 3]) * 200_000)
    turn % 7 or cache.clear()
"""
    writers = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) for _ in range(2)]
    seen = 0
    try:
        for writer in writers:
            writer.stdout.readline()
        while seen < 100:
            assert all(writer.poll() is None for writer in writers)
            for path in home.glob("*.bin"):
                try:
                    assert path.stem.endswith(cache.digest(path.read_bytes()))
                    seen += 1
                except FileNotFoundError:
                    pass
    finally:
        for writer in writers:
            writer.kill()
            writer.communicate()
    assert cache.keep(KEY, b"whole") and cache.find(KEY)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (r"C:\msys64\ucrt64\bin\gcc.exe -m64", (r"C:\msys64\ucrt64\bin\gcc.exe", "-m64")),
        (r'"C:\Program Files\LLVM\bin\clang.exe" -w', (r"C:\Program Files\LLVM\bin\clang.exe", "-w")),
        ("ccache cc", ("ccache", "cc")),
        ('"open', ()),
    ],
)
def test_a_command_keeps_its_backslashes(text, words):
    assert compiler.split_command(text) == words


def test_a_small_study_without_a_compiler_says_how_to_get_one(monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setattr(compiler, "zig", lambda: None)
    assert any('pip install ".[compiler]"' in note for note in rdc.analyze(lag()).notes)


def test_hidden_symbols_by_default_do_no_harm(monkeypatch):
    monkeypatch.setenv("CC", " ".join([*compiler.compilers()[0], "-fvisibility=hidden"]))
    assert ClosedLoop(lag()).compiled


@pytest.mark.slow
def test_ziglang_is_used_where_there_is_no_other_compiler(home, monkeypatch, tmp_path):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv("PATH", str(tmp_path))
    assert shutil.which("cc") is None
    result = rdc.design(lag())
    assert result.verified and result.decisions["size"] == pytest.approx(4, rel=1e-3)
    assert len(list(home.iterdir())) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "system", "kind", "states"),
    [("x86_64-windows-gnu", "win32", "PE", 2), ("aarch64-macos", "darwin", "MACHO", 80)],
)
def test_the_library_for_another_system_exports_its_functions(tmp_path, target, system, kind, states):
    plant = rdc.Plant(lambda v: {"x": np.tanh(v.d / v.size) - v.x}, states={"x": np.zeros(states)})
    loop = ClosedLoop(lag(plant=plant, limits={}))
    command = (*compiler.zig(), "-target", target, "-fvisibility=hidden")
    binary = lief.parse(compiler.build(command, sources_of(loop.flow, loop.jumps, loop.signals), tmp_path, system))
    assert binary.format.name == kind
    assert {function.name.removeprefix("_") for function in binary.exported_functions} >= {
        "advance",
        "pull_back",
        "read_signals",
    }
