import os
import subprocess
import sys

SESSION = """
import pathlib, sys, jax
from cardiozoo.process import keep_compiled_code

def entries():
    jax.clear_caches()
    assert jax.jit(lambda x: x + 1)(1) == 2 and jax.jit(lambda x: x + 2)(1) == 3
    return {path: path.stat() for path in pathlib.Path("cardiozoo").glob("jit__lambda*")}

keep_compiled_code()
(damaged, whole), (sound, untouched) = entries().items()
damaged.write_bytes(damaged.read_bytes()[: whole.st_size // 2])
now = entries()
assert now[damaged].st_size > whole.st_size // 2
assert now[sound].st_mtime_ns == untouched.st_mtime_ns
"""


def test_a_truncated_entry_is_replaced_without_a_warning(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    command = [sys.executable, "-c", SESSION]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
