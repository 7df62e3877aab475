"""The export under this machine's compilers."""

import copy
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import chips
import numpy as np
import pytest
import tools
from tube_rigs import cart, mass, table

import learnrmpc as lr
from learnrmpc.control.tube.binding import lib
from learnrmpc.export.literals import double, quoted

PROJECT = """
cmake_minimum_required(VERSION 3.13)
project(rig LANGUAGES C CXX)
add_compile_options(-Wall -Wextra -pedantic -Werror -Wshadow -Wconversion)
add_subdirectory(cart)
add_subdirectory(pendulum)
add_executable(rig caller.cpp)
target_link_libraries(rig learnrmpc::cart learnrmpc::pendulum)
"""


def pendulum_on_its_fallback():
    """A design with a second set of gains, and a run that needs it, since the first certifies nothing."""
    plant = mass([3.6, 4], 3, step=0.05)
    mpc = lr.TubeMPC(plant, table(plant, 0, lambda x: -12 * np.sin(x[0]), 1, 51), [10, 1], 1, 8)
    design = mpc._next_design
    bounds = np.array(design.data.fields["bounds"])
    bounds[1] = [3.9, 4]
    design.fallback = copy.copy(design)
    design.data = design.data.replace(bounds=bounds)
    mpc.reset()
    steps = [chips.recorded(mpc, np.array([0.1, 0]))[0]]
    assert mpc._run.report.slot == lib.LR_FALLBACK
    return mpc, steps


def test_two_controllers_in_one_cpp_project(eventful, tmp_path):
    tools.require("cmake", "make", "cc", "c++")
    lr.export_c(eventful.mpc, tmp_path / "cart", "cart", reference_states=[0], reference_rows=5)
    chips.write(*pendulum_on_its_fallback(), tmp_path / "pendulum", "pendulum")
    shutil.copy(Path(__file__).with_name("caller.cpp"), tmp_path)
    (tmp_path / "CMakeLists.txt").write_text(PROJECT)
    chips.output("cmake", "-S", tmp_path, "-B", tmp_path / "build", "-DCMAKE_BUILD_TYPE=Debug")
    chips.output("cmake", "--build", tmp_path / "build")
    lines = [line.split() for line in chips.output(tmp_path / "build" / "rig").splitlines()]
    printed = {key: [float.fromhex(word) for word in words] for key, *words in lines}

    expected = {
        "unready": [lib.LR_RUN_ENDED],
        "replays": [0, 0],
        "outside": [lib.LR_NO_PLAN],
        "unreadable": [lib.LR_BAD_READING],
        "untouched": [7],
        "no_forecast": [lib.LR_BAD_REQUEST],
    }
    # One row is a set point, as in Python. A short preview has its last row held.
    for rows, positions in ((1, [-0.45]), (3, [-0.45, -0.4, -0.3, -0.3, -0.3])):
        mpc = copy.copy(eventful.mpc)
        mpc.reset()
        given = {"reference": [[p, np.nan] for p in positions], "upper": [2, np.nan], "forecast": [0.05]}
        mpc([-0.5], **given)
        plan = mpc.solve(None, **given)
        expected[f"rows_{rows}"] = [*plan.input, *plan.estimate, lib.LR_LOST, plan.limits_kept]
    assert printed == expected


@pytest.fixture(scope="module")
def exported(tmp_path_factory):
    tools.require("cc")
    folder = tmp_path_factory.mktemp("export")
    lr.export_c(cart(horizon=5), folder, "stem_system")  # the templates' own name is no trouble
    return folder


def test_the_readmes_example_passes_and_can_fail(exported, tmp_path):
    folder = shutil.copytree(exported, tmp_path / "copy")
    (line,) = [line for line in (folder / "README.md").read_text().splitlines() if line.startswith("    cc ")]
    build = [*shlex.split(line), "-O0", *chips.STRICT]
    chips.output(*build, cwd=folder)
    assert "to the last bit" in chips.output(folder / "stem_system_example")

    replay = folder / "stem_system_replay.c"
    before, recorded = replay.read_text().rsplit("static const double stem_system_u_", 1)
    u = recorded.split()[3]
    nudged = double(np.nextafter(float.fromhex(u), np.inf))
    replay.write_text(f"{before}static const double stem_system_u_{recorded.replace(u, nudged, 1)}")
    chips.output(*build, cwd=folder)
    done = subprocess.run([folder / "stem_system_example"], capture_output=True, text=True)
    assert done.returncode == 1 and "differ" in done.stdout


def test_constants_in_single_precision_do_not_compile(exported):
    with pytest.raises(RuntimeError, match=r"needs_double_constants|single-precision-constant"):
        chips.output("cc", "-fsingle-precision-constant", "-fsyntax-only", exported / "stem_system.c")


@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_flags_that_void_the_guarantee_do_not_compile(exported, flag):
    with pytest.raises(RuntimeError, match="needs IEEE arithmetic"):
        chips.output("cc", flag, "-fsyntax-only", exported / "stem_system.c")


def test_the_manuals_c_compiles(eventful, tmp_path):
    tools.require("cc")
    lr.export_c(eventful.mpc, tmp_path, "cart")
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    blocks = re.findall(r"^```c\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    assert len(blocks) > 1
    (tmp_path / "manual.c").write_text("\n".join(blocks), encoding="utf-8")
    chips.output("cc", "-std=c99", *chips.STRICT, "-fsyntax-only", tmp_path / "manual.c")


def test_exports_of_two_runtimes_do_not_meet(exported, tmp_path):
    (tmp_path / "both.c").write_text('#define LR_RUNTIME_ID 1\n#include "stem_system.h"\n')
    with pytest.raises(RuntimeError, match="different versions"):
        chips.output("cc", "-fsyntax-only", "-I", exported, tmp_path / "both.c")


def test_literals_read_back_exactly_and_words_stay_text(tmp_path):
    tools.require("cc")
    edges = [0.0, -0.0, 1e9, 16.0, 2.0**40, 0.1, 5e-324, np.finfo(float).max, np.inf, -np.inf]
    values = np.concatenate([edges, np.frombuffer(np.random.default_rng(0).bytes(8000))])
    values = values[~np.isnan(values)]
    words = ["*/ x", "/* x", "*/*/", "**//", "*\\\n/ x", "x ??/", "???/", "\u202ex\0\ud800", "Ω \\"]
    comments = "".join(f"/* {quoted(word)}\n*/\n" for word in words)
    (tmp_path / "values.c").write_text(
        f"#include <math.h>\n#include <stdio.h>\n{comments}"
        f"static const double values[] = {{{', '.join(map(double, values))}}};\n"
        'int main(void) { return !fwrite(values, sizeof values, 1, fopen("values.bin", "wb")); }\n',
        encoding="utf-8",
    )
    chips.output("cc", "-std=c99", *chips.STRICT, "values.c", "-o", "values", cwd=tmp_path)
    chips.output(tmp_path / "values", cwd=tmp_path)
    assert (tmp_path / "values.bin").read_bytes() == values.tobytes()
